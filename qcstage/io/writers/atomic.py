"""Files that appear whole or not at all."""

import errno
import fcntl
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qcstage.errors import FileError, cause_of

# Design: if a write fails with less room than this, the message names a full disk.
_NEARLY_FULL_BYTES = 1 << 20

# Design: file systems allow names of 255 bytes, and a hidden name adds to the length.
_LONGEST_NAME_BYTES = 200


def sidecar_of(output: Path) -> Path:
    return output.with_name(output.name + ".provenance.json")


def _hidden(path: Path, ending: str) -> Path:
    """Always the same name, so that the next run clears what a killed one left."""
    name = (
        path.name
        if len(os.fsencode(path.name)) < _LONGEST_NAME_BYTES
        else hashlib.sha256(os.fsencode(path.name)).hexdigest()
    )
    return path.with_name(f".{name}.{ending}")


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """One writer of a name at a time. A killed process frees its lock."""
    lock = _hidden(path, "lock")
    while True:
        with lock.open("a") as held:
            with suppress(OSError):  # Some network mounts have no locks.
                fcntl.flock(held, fcntl.LOCK_EX)
            if os.fstat(held.fileno()).st_nlink:
                try:
                    yield
                finally:
                    lock.unlink(missing_ok=True)
                return


def _flush(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())


def _cause(error: Exception, folder: Path) -> str:
    """HDF5 hides a full disk behind its own error."""
    with suppress(OSError):
        space = os.statvfs(folder)
        if space.f_bavail * space.f_frsize < _NEARLY_FULL_BYTES:
            return os.strerror(errno.ENOSPC)
    number = getattr(error, "errno", None) or 0
    return os.strerror(number) if number > 0 else cause_of(error)


@contextmanager
def replacing(target: Path, *, sidecar_text: str | None = None, drop_sidecar: bool = False) -> Iterator[Path]:
    """Yields a hidden path to write, which takes the target's name once all has gone well.

    The old sidecar goes first and the new one comes last, so no output ever stands beside another
    run's provenance.
    """
    if target.exists() and not target.is_file():
        raise FileError(f"{target}: is not a regular file; give the path of a file to write")
    part, sidecar = _hidden(target, "part"), sidecar_of(target)
    sidecar_part = _hidden(sidecar, "part")
    try:
        with _locked(target):
            try:
                part.unlink(missing_ok=True)
                yield part
                _flush(part)
                if target.exists():
                    part.chmod(stat.S_IMODE(target.stat().st_mode))
                if sidecar_text is not None:
                    sidecar_part.write_text(sidecar_text, encoding="utf-8")
                    _flush(sidecar_part)
                if sidecar_text is not None or drop_sidecar:
                    sidecar.unlink(missing_ok=True)
                part.replace(target)
                if sidecar_text is not None:
                    sidecar_part.replace(sidecar)
            except (OSError, RuntimeError) as error:
                raise _unwritable(target, error) from error
            finally:
                part.unlink(missing_ok=True)
                sidecar_part.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(target, error) from error


def _unwritable(target: Path, error: Exception) -> FileError:
    return FileError(
        f"{target}: can't be written: {_cause(error, target.parent)}; "
        "check that its folder exists, is writable and has room"
    )


def write_text(target: Path, text: str) -> None:
    with replacing(target) as part:
        part.write_text(text, encoding="utf-8")


def clear_leftovers(target: Path) -> None:
    """Of a writer that died."""
    with suppress(OSError), _locked(target):
        for path in (target, sidecar_of(target)):
            _hidden(path, "part").unlink(missing_ok=True)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{folder}: can't be made: {error.strerror}; choose another --out") from error
