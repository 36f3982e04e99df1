"""The SRTM tiles and GeoTIFF files inside a download, however it is packed."""

import gzip
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, cast

_TILE_NAME = re.compile(r"([NS])(\d\d)([EW])(\d\d\d)", re.IGNORECASE)
_TERRAIN_NAME = re.compile(r"\.((hgt|tiff?|gtiff|tar)(\.gz)?|zip|tgz)$", re.IGNORECASE)

# The masks, counts and pictures that come with Copernicus, TanDEM-X, ASTER, SRTM and ALOS tiles, or that a GIS derives.
_COMPANION_NAME = re.compile(
    r"(^|/)(auxfiles|preview)/[^/]+$|[._-](edm|flm|hem|wbm|wam|ql|num|swb|msk|stk|hillshade|slope|aspect)\.[a-z.]+$",
    re.IGNORECASE,
)

# Design: a gzip file in a zip file in an order's zip file is as deep as downloads go. A web page shows in its start.
_MOST_DEPTH, _START_BYTES = 3, 200

_Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class TerrainFile:
    """A file on disk, or one in an archive."""

    label: str
    """For messages."""
    name: str
    """Its path with forward slashes, from the innermost archive on."""
    gdal_path: str
    open: _Opener
    holds_no_terrain: bool = False
    """For an archive of other things, such as notes."""

    @classmethod
    def at(cls, path: Path) -> "TerrainFile":
        return cls(str(path), path.as_posix(), str(path.absolute()), lambda: path.open("rb"))

    @property
    def is_tile(self) -> bool:
        return self.name.lower().endswith((".hgt", ".hgt.gz", ".zip"))

    @property
    def is_companion(self) -> bool:
        """Whether the names show that it holds no heights."""
        return self.holds_no_terrain or bool(_COMPANION_NAME.search(self.name))

    @property
    def corner_deg(self) -> tuple[int, int] | None:
        """Latitude and longitude of the south-west corner, if it is named like an SRTM tile."""
        if not (name := _TILE_NAME.search(PurePosixPath(self.name).name)):
            return None
        return int(name[2]) * (-1 if name[1] in "Ss" else 1), int(name[4]) * (-1 if name[3] in "Ww" else 1)

    def start(self) -> bytes:
        """Raises ``ValueError`` for the web page that a failed download leaves."""
        with self.open() as stream:
            start = stream.read(_START_BYTES)
        if re.match(rb"\s*<(!doctype|html|head|\?xml|error)", start.removeprefix(b"\xef\xbb\xbf"), re.IGNORECASE):
            raise ValueError("it is a web page, such as a server's error or login page")
        return start


def has_terrain_suffix(name: str) -> bool:
    return bool(_TERRAIN_NAME.search(name))


def unpacked(file: TerrainFile, depth: int = 0) -> Iterator[TerrainFile]:
    """The file itself, or all that it holds with a terrain's suffix. Nothing is written to disk."""
    is_bare = file.is_companion or (depth and file.name.lower().endswith((".hgt", ".tif", ".tiff", ".gtiff")))
    # The content decides, since a browser may unpack a file and keep its name.
    if is_bare or depth > _MOST_DEPTH or not (members := _members(file, file.start())):
        yield file
        return
    for member in members:
        yield from unpacked(member, depth + 1)


def _members(file: TerrainFile, start: bytes) -> list[TerrainFile]:
    """Empty for a file that is no archive."""
    if start.startswith(b"PK"):
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            names, system, opened = archive.namelist(), "vsizip", _in_zip
    elif file.name.lower().endswith((".tar", ".tar.gz", ".tgz")):
        with file.open() as stream, tarfile.open(fileobj=stream) as tar:
            names, system, opened = [member.name for member in tar if member.isfile()], "vsitar", _in_tar
    elif start.startswith(b"\x1f\x8b\x08"):
        name = re.sub(r"\.gz$", "", file.name, flags=re.IGNORECASE)
        return [TerrainFile(file.label, name, f"/vsigzip/{file.gdal_path}", partial(_in_gzip, file))]
    else:
        return []
    members = [
        TerrainFile(
            f"{file.label} ({name})",
            name,
            f"/{system}/{{{file.gdal_path}}}/{name.removeprefix('./')}",
            partial(opened, file, name),
        )
        for name in names
        if has_terrain_suffix(name) and not PurePosixPath(name).name.startswith(".")
    ]
    if not members:
        return [replace(file, holds_no_terrain=True)]
    if len(members) == 1 and members[0].is_tile and not members[0].corner_deg:
        return [replace(members[0], name=f"{file.name}.hgt")]
    return members


@contextmanager
def _in_zip(file: TerrainFile, name: str) -> Iterator[IO[bytes]]:
    with file.open() as stream, zipfile.ZipFile(stream) as archive, archive.open(name) as member:
        yield member


@contextmanager
def _in_tar(file: TerrainFile, name: str) -> Iterator[IO[bytes]]:
    with file.open() as stream, tarfile.open(fileobj=stream) as archive:
        yield cast(IO[bytes], archive.extractfile(next(member for member in archive if member.name == name)))


@contextmanager
def _in_gzip(file: TerrainFile) -> Iterator[IO[bytes]]:
    with file.open() as stream, gzip.open(stream) as member:
        yield cast(IO[bytes], member)
