"""Opening a volume: its format is known by its content, never by its name."""

import bz2
import filecmp
import gzip
import re
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import h5py

from qcstage.common.threads import HDF_LOCK, in_threads
from qcstage.errors import UnreadableError, cause_of
from qcstage.io.limits import MAX_DECOMPRESSED_BYTES, MalformedError, check_limit, reading
from qcstage.io.netcdf import marks
from qcstage.io.netcdf.file import NetcdfFile
from qcstage.io.readers import parts
from qcstage.io.readers.cfradial import CfRadial
from qcstage.io.readers.cfradial2 import read_cfradial2, sweep_groups
from qcstage.io.readers.gamic import read_gamic
from qcstage.io.readers.nexrad_messages import Messages, is_later_chunk, read_messages
from qcstage.io.readers.odim import provenance_in, read_odim
from qcstage.io.readers.scans import Converted, Scans

# Design: every format's mark lies within this many bytes of the start.
HEAD_BYTES = 512

_RADX = "LROSE's RadxConvert"
# The format, its converter, and a pattern for the first bytes of its files.
_BY_CONTENT = (
    ("a CINRAD product, or a phased array's variant of CMA's standard format", "PyCINRAD", rb"RSTM"),
    ("DORADE", _RADX, rb"SSWB|COMM|VOLD"),
    ("METRANET", "MeteoSwiss's Py-ART (pyart_mch)", rb"EDPF"),
    ("BUFR", f"{_RADX}, or OPERA's tools", rb".{0,64}BUFR"),
    ("a rare variant of CINRAD's formats", "PyCINRAD", rb".{0,128}CINRAD"),
    # The size of the header, and the version 3, 103 or 10.
    ("Furuno", "xradar", rb".[\x00\x01][\x03\x67\x0a]\x00"),
    # A tar archive of text files and moments, whose names start with "./".
    ("DataMet", "xradar", rb"(?=\./|.{0,100}(navigation|archiviation)\.txt).{257}ustar"),
)
# Its older files have no mark, and MeteoSwiss's own reader goes by their names too.
_METRANET_NAME = re.compile(r"[MP][HLMS][A-Z]\d{9}\w{2}\.\d{3}")

# Design: a packed file is unpacked in blocks of this size.
_BLOCK_BYTES = 1 << 22

# Judgement: NEXRAD's first chunk holds only metadata, so a larger file has rays too.
_LARGEST_FIRST_CHUNK_BYTES = 1 << 19

# The kind, and the bytes that it has at a place.
# Standard: each format's own mark.
_SIGNATURES = (
    ("HDF5", 0, b"\x89HDF\r\n\x1a\n"),
    ("NETCDF3", 0, b"CDF"),
    ("Rainbow", 0, b"<volume"),
    ("IRIS", 0, b"\x1b\x00"),
    ("NEXRAD", 0, b"AR2V"),
    ("Py-ART", 0, b"ARCHIVE2"),
    ("Py-ART", 0, b"\x00\x00\x03\xf8\x00\x007>"),
    ("Py-ART", 0, b"\x04\x00\xa8Z"),
    *(("Py-ART", place, b"SDUS") for place in (0, 11)),
    *(("UF", place, b"UF") for place in (0, 2, 4)),
)
# China's formats have no mark of one piece: a type of file follows it, or they only name their radar or their message.
_CHINESE = (
    ("CMA", rb"RSTM.{4}\x01\x00{3}"),
    ("CINRAD/CC", rb".{116}CINRAD/CC"),
    ("CINRAD/CD", rb".{100}CINRAD/(SC|CD)"),
    # The message 1, and the state of a ray.
    ("CINRAD/SA", rb".{14}\x01\x00.{24}[\x00-\x04]\x00"),
)


def _refusal(label: str, form: str, program: str) -> UnreadableError:
    return UnreadableError(
        f"{label}: can't be read: it is {form}, which qcstage does not read; convert it to CF/Radial with {program}"
    )


def refuse_known_bytes(head: bytes, label: str) -> None:
    """For a file that none of our readers claims."""
    if _METRANET_NAME.fullmatch(label.rpartition("/")[2]):
        head = b"EDPF"
    for form, program, pattern in _BY_CONTENT:
        if re.match(pattern, head, re.DOTALL):
            raise _refusal(label, form, program)


def refuse_known_netcdf(variables: Collection[str], label: str) -> None:
    """For a NetCDF file that is not CF/Radial."""
    if "radialAzim" in variables:
        raise _refusal(label, "IMD's NetCDF", "PyScanCf")
    if "Azimuth" in variables and "GateWidth" in variables:
        raise _refusal(label, "EDGE NetCDF", f"{_RADX}, or Py-ART's read_edge_netcdf")


OpenVolume = CfRadial | Converted

_KNOWN = (
    "CF/Radial, ODIM_H5, GAMIC, IRIS, NEXRAD Level II, Rainbow, UF, CINRAD, CMA's standard format, "
    "or another format that Py-ART reads"
)


@contextmanager
def open_volume(paths: Sequence[Path], *, as_measured: bool = True) -> Iterator[OpenVolume]:
    """Several paths are parts of one volume. Unless ``as_measured``, a corrected one shows as it stands."""
    paths = _without_copies(paths)
    if len(paths) > 1 and any(is_later_chunk(head_of(path)) for path in paths):
        yield _open_chunks(paths)
        return
    with ExitStack() as stack:
        sources = [_open(path, stack, as_measured) for path in paths]
        if len(sources) == 1:
            yield sources[0]
            return
        parts.check_together([source.volume for source in sources])
        with reading(paths[0]):
            merged = _merge(sources)
        yield merged


def _without_copies(paths: Sequence[Path]) -> list[Path]:
    """A part that was delivered twice, under any name, counts once."""
    kept: list[Path] = []
    for path in paths:
        with suppress(OSError):
            if any(filecmp.cmp(path, other, shallow=False) for other in kept):
                continue
        kept.append(path)
    return kept


def _open_chunks(paths: Sequence[Path]) -> Converted:
    from qcstage.io.readers.nexrad import read_nexrad

    def messages_of(path: Path) -> Messages:
        with reading(path):
            if _kind(head_of(path), str(path)) != "NEXRAD":
                raise MalformedError("it is no chunk of NEXRAD Level II, as the other parts are")
            return read_messages(path)

    chunks = in_threads(messages_of, paths)
    with reading(paths[0]):
        return Converted(read_nexrad(chunks), str(paths[0]))


def chunk_at(path: Path) -> Messages | None:
    """None unless the file is one of NEXRAD's real-time chunks."""
    head = head_of(path)
    with reading(path):
        if is_later_chunk(head):
            if not (messages := read_messages(path)).radials:
                raise MalformedError("it is a chunk of NEXRAD Level II that holds no ray")
            return messages
        if head.startswith(b"AR2V") and path.stat().st_size <= _LARGEST_FIRST_CHUNK_BYTES:
            messages = read_messages(path)
            return None if messages.radials or messages.has_old_radials else messages
    return None


def head_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(HEAD_BYTES)
    except (OSError, ValueError) as error:
        raise UnreadableError(f"{path}: can't be read: {cause_of(error)}; check the path") from error


def _merge(sources: Sequence[OpenVolume]) -> OpenVolume:
    first = sources[0]
    alike = [
        source.files[0]
        for source in sources
        if isinstance(source, CfRadial)
        and isinstance(first, CfRadial)
        and (source.layout.dimensions, source.layout.shape) == (first.layout.dimensions, first.layout.shape)
        and parts.same_sweeps(first.volume, source.volume)
    ]
    if len(alike) == len(sources):
        return CfRadial(alike)
    merged = parts.merge([(source.volume, source.scans) for source in sources])
    merged = replace(merged, warnings=parts.warnings_of([source.volume for source in sources]))
    records = [source.volume.provenance for source in sources if source.volume.provenance]
    return Converted(merged, first.volume.label, records[0] if records else None)


def _open(path: Path, stack: ExitStack, as_measured: bool) -> OpenVolume:
    label, head = str(path), head_of(path)
    with reading(label):
        if head.startswith((b"\x1f\x8b", b"BZh")):
            path, head = _decompressed(path, head, label, stack)
        kind = _kind(head, label)
        if kind in ("HDF5", "NETCDF3"):
            with HDF_LOCK:
                if source := _open_container(path, kind, label, stack, as_measured):
                    return source
        return Converted(_read_through_library(path, kind, label), label)


def _kind(head: bytes, label: str) -> str:
    if is_later_chunk(head):
        return "NEXRAD"
    kind = next((kind for kind, place, mark in _SIGNATURES if head.startswith(mark, place)), None)
    kind = kind or next((kind for kind, pattern in _CHINESE if re.match(pattern, head, re.DOTALL)), None)
    if kind is None:
        refuse_known_bytes(head, label)
        raise MalformedError(f"it is not {_KNOWN}" if head else "it is empty")
    return kind


def _decompressed(path: Path, head: bytes, label: str, stack: ExitStack) -> tuple[Path, bytes]:
    plain = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="qcstage-"))) / "volume"
    with bz2.open(path) if head.startswith(b"BZh") else gzip.open(path) as packed, plain.open("wb") as file:
        head = block = packed.read(HEAD_BYTES)
        _kind(head, label)
        while block:
            file.write(block)
            check_limit(file.tell(), MAX_DECOMPRESSED_BYTES, "bytes when unpacked")
            block = packed.read(_BLOCK_BYTES)
    return plain, head


def _open_container(path: Path, kind: str, label: str, stack: ExitStack, as_measured: bool) -> OpenVolume | None:
    """None for NEXRAD in Unidata's NetCDF, which Py-ART reads."""
    if kind == "HDF5":
        with ExitStack() as trial:
            hdf5 = trial.enter_context(h5py.File(path, "r"))
            if "dataset1" in hdf5:
                stack.push(trial.pop_all())
                return Converted(read_odim(hdf5, as_measured=as_measured), label, provenance_in(hdf5), path)
            if "scan0" in hdf5:
                stack.push(trial.pop_all())
                return Converted(read_gamic(hdf5), label)
    file = NetcdfFile(path, label, as_measured=as_measured)
    stack.callback(file.close)
    if "azimuth" not in file.variables and sweep_groups(file):
        return Converted(read_cfradial2(file), label, file.global_attributes.get(marks.PROVENANCE))
    if file.global_attributes.get("cdm_data_type") == "RADIAL" and "azimuth" not in file.variables:
        return None
    if "azimuth" not in file.variables:
        refuse_known_netcdf(file.variables, label)
    return CfRadial([file])


def _read_through_library(path: Path, kind: str, label: str) -> Scans:
    """Py-ART takes seconds to import, so only its formats pay for it."""
    if kind == "NEXRAD" and ((messages := read_messages(path)).radials or not messages.has_old_radials):
        from qcstage.io.readers.nexrad import read_nexrad

        return read_nexrad([messages])
    if kind == "Rainbow":
        from qcstage.io.readers.rainbow import read_rainbow

        return read_rainbow(path)
    if kind == "IRIS":
        from qcstage.io.readers.iris import read_iris

        return read_iris(path, label)
    if kind == "UF":
        from qcstage.io.readers.uf import read_uf

        return read_uf(path)
    if kind in dict(_CHINESE):
        return _read_chinese(path, kind)
    from qcstage.io.readers.through_pyart import read_through_pyart

    return read_through_pyart(path, label)


def _read_chinese(path: Path, kind: str) -> Scans:
    from qcstage.io.readers.cinrad_cc import read_cinrad_cc, read_cinrad_cd
    from qcstage.io.readers.cinrad_sa import read_cinrad_sa
    from qcstage.io.readers.cma_standard import read_cma_standard

    readers = {
        "CMA": read_cma_standard,
        "CINRAD/CC": read_cinrad_cc,
        "CINRAD/CD": read_cinrad_cd,
        "CINRAD/SA": read_cinrad_sa,
    }
    return readers[kind](path)
