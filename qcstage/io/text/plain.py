"""Text from a file's bytes, whatever the editor's encoding, and values as TOML text."""

import codecs
import json
import re
from dataclasses import dataclass
from pathlib import Path

from qcstage.errors import FileError, cause_of

UNREADABLE = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Chinese comes in pairs of high bytes, some below the range of Latin and Cyrillic letters.
_CHINESE = re.compile(rb"(?:[\x00-\x7f]++|[\xa1-\xf7][\xa1-\xfe])*+")
_SIGNS = re.compile(rb"[\xa1-\xbf]")
# Western text has few accents in a row, and little use for the bytes where DOS and Mac keep theirs.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81-\x84\x86-\x89\x8b\x8d\x8f\x90\x98\x9b\x9d\x9f]")


@dataclass(frozen=True)
class Text:
    content: str
    assumed_encoding: str | None = None
    """Set where the bytes don't prove the encoding."""


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except (OSError, ValueError) as error:
        raise FileError(f"{path}: can't be read: {cause_of(error)}; check the path") from error
    if len(data) > limit_bytes:
        raise FileError(f"{path}: larger than the limit of {limit_bytes >> 20} MiB; check that it is the right file")
    return data


def version_of(path: Path) -> tuple[int, int] | None:
    """Changes with the file, so that what was read from it can be cached."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_size


def decode(data: bytes) -> Text:
    """Text with plain line ends. Bytes of an unknown code page become ``UNREADABLE``."""
    certain = _unicode_encoding(data)
    encoding = certain or _legacy_encoding(data)
    content = data.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")
    return Text(content.lstrip("\ufeff").rstrip("\x1a"), None if certain else encoding)


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) > len(data) // 5:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _legacy_encoding(data: bytes) -> str:
    if _CHINESE.fullmatch(data) and _SIGNS.search(data):
        return "gb18030"
    text = data.decode(errors="replace")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count(UNREADABLE):
        # UTF-8 with a stray byte.
        return "utf-8"
    return "ascii" if _NOT_WESTERN.search(data) else "cp1252"


def toml_string(text: str) -> str:
    """As a TOML string, in ASCII where JSON's escapes allow, so that no terminal's encoding spoils it."""
    return (
        "".join(character if ord(character) > 0xFFFF else json.dumps(character)[1:-1] for character in text)
        .replace("\x7f", "")
        .join('""')
    )


def name_in(letters: bytes) -> str:
    """A name in a radar's file. Older writers spell theirs in Latin-1."""
    try:
        return letters.decode()
    except UnicodeDecodeError:
        return letters.decode("latin-1")
