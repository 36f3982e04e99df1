"""The errors that users see, each with the command's exit status."""


class QcstageError(Exception):
    """A fault whose message names the file, the cause and the cure."""

    exit_status = 3


class ProfileError(QcstageError):
    """The call or the profile is wrong, or does not fit the volume."""

    exit_status = 2


class FileError(QcstageError):
    """A file can't be read or written."""


class UnreadableError(FileError):
    """An input is damaged or is no radar volume, so reading it again is of no use until it changes."""


class AlreadyCorrectedError(FileError):
    """The volume carries qcstage's provenance."""


class StepSkippedError(QcstageError):
    """A step couldn't run, and the call was strict."""

    exit_status = 4


class MismatchError(QcstageError):
    """The output would not hold what its record says. That is a fault of ours, and nothing is written."""


class QcstageWarning(UserWarning):
    """The volume went out, but not as the profile asked."""


class NoEvidenceError(Exception):
    """A source has nothing to give. The message is the reason that the provenance records."""


def cause_of(error: BaseException) -> str:
    """A library's error in a few words, without the path that our own message names."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return text.splitlines()[0][:200] if text.strip() else type(error).__name__


def explained(error: Exception) -> QcstageError:
    """Any error as one that users can be shown."""
    if isinstance(error, QcstageError):
        return error
    if isinstance(error, MemoryError):
        return QcstageError(
            "there is not enough memory; use fewer --jobs, set QCSTAGE_THREADS=1, or give the process more memory"
        )
    return QcstageError(
        f"unexpected {type(error).__name__}: {cause_of(error)}; please report it, with what --debug prints"
    )


class SourceFaultError(NoEvidenceError):
    """A source's own input is broken. The volume goes out, and the message is a warning as well as the reason."""
