"""The height of the ground at any places, from those of a site's files that hold heights."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qcstage.errors import FileError, cause_of
from qcstage.io.readers.terrain_downloads import TerrainFile, unpacked
from qcstage.io.readers.terrain_grids import Heights, NoHeightsError, Places, read_geotiff, read_tile
from qcstage.science.arrays import BoolArray, FloatArray, IntArray

# Two models of one ground may differ by this much, and by this share of the coarser cell's width more.
# Judgement: one holds the trees and the other does not, and a coarse cell cuts off a peak.
_AGREE_M, _AGREE_SLOPE = 30.0, 0.25
# They contradict each other if they differ by more at this share of the places, of which they must share so many.
_CONTRADICTING_SHARE, _LEAST_SHARED_PLACES = 0.25, 100

# A mask holds small numbers up to this percentile, even where another file has a hill at this share of the places.
# Judgement: the codes of Copernicus end at 13, and its errors of height are a few metres.
_MASK_VALUES, _MASK_PERCENTILE, _HILL_SHARE = (0, 20), 99, 0.0005

# Design: a message names at most this many files.
_MOST_NAMED = 6


class UnreadableTerrainError(FileError):
    """A file is damaged, or its library is missing. That casts no doubt on what was read earlier."""


@dataclass(frozen=True, eq=False)
class Ground:
    height_m: FloatArray
    """Above sea level, and NaN in a void or outside all files."""
    covered: BoolArray
    """Whether a file holds the place."""
    cell_m: float
    """The spacing of the file that holds the first place."""
    labels: list[str]
    """Of the files that were used."""
    warnings: list[str]
    companions: list[str]
    """The files whose names show that they hold no heights."""


def read_ground(paths: Sequence[Path], latitude_deg: FloatArray, longitude_deg: FloatArray) -> Ground:
    """Where files overlap, the finest counts. Raises ``FileError`` if one can't be read, or none holds heights."""
    places, layers, left_out = Places(latitude_deg, longitude_deg), list[Heights](), dict[str, list[str]]()
    files = [file for path in paths for file in _files_in(path, places)]
    companions = [file.label for file in files if file.is_companion]
    for file in (file for file in files if not file.is_companion):
        try:
            with _naming(file):
                layers.append((read_tile if file.is_tile else read_geotiff)(file, places))
        except NoHeightsError as reason:
            left_out.setdefault(str(reason), []).append(file.label)
    warnings = [f"{some_of(labels)} is left out: {reason}" for reason, labels in left_out.items()]
    if not layers and (warnings or companions):
        raise FileError(
            "; ".join(warnings)
            or f"{some_of(companions)}: by their names, these are masks, pictures or notes, and hold no heights; "
            "give blockage.terrain the SRTM tiles or GeoTIFF files of the heights"
        )
    layers = sorted((layer for layer in layers if layer.inside.size), key=lambda layer: layer.cell_m)
    layers, doubts = _without_masks(layers, latitude_deg.size)
    height_m, cell_m = np.full(latitude_deg.size, np.nan, np.float32), np.full(latitude_deg.size, np.inf, np.float32)
    covered = np.zeros(latitude_deg.size, bool)
    for layer in layers:
        covered[layer.inside] = True
        new = np.isfinite(layer.height_m) & np.isnan(height_m[layer.inside])
        height_m[layer.inside[new]], cell_m[layer.inside[new]] = layer.height_m[new], layer.cell_m
    warnings += doubts + [layer.warning for layer in layers if layer.warning][:1]
    first_cell_m = float(cell_m[np.isfinite(cell_m).argmax()])
    return Ground(height_m, covered, first_cell_m, [layer.label for layer in layers], warnings, companions)


def tile_middles_deg(paths: Sequence[Path]) -> FloatArray:
    """Latitudes and longitudes at which ``read_ground`` reads every SRTM tile among the files."""
    corners_deg = [(0, 0)]
    for file in map(TerrainFile.at, paths):
        with _naming(file):
            corners_deg += filter(None, (member.corner_deg for member in unpacked(file)))
    return np.asarray(np.transpose(corners_deg) + 0.5)


def tile_name(latitude_deg: int, longitude_deg: int) -> str:
    """SRTM names a tile for its south-west corner."""
    north, east = "S" if latitude_deg < 0 else "N", "W" if longitude_deg < 0 else "E"
    return f"{north}{abs(latitude_deg):02}{east}{abs(longitude_deg):03}"


def some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)


def _files_in(path: Path, places: Places) -> list[TerrainFile]:
    file = TerrainFile.at(path)
    try:
        with _naming(file):
            return list(unpacked(file))
    except FileError:
        # A broken tile does no harm where nothing is asked of it.
        if file.is_tile and file.corner_deg and not places.in_tile(*file.corner_deg).size:
            return []
        raise


@contextmanager
def _naming(file: TerrainFile) -> Iterator[None]:
    try:
        yield
    except NoHeightsError:
        raise
    except FileError as error:
        raise UnreadableTerrainError(str(error)) from error
    except Exception as error:
        kind = "an SRTM tile" if file.is_tile else "a GeoTIFF file" if ".tar" not in file.name else "an archive"
        # rasterio keeps GDAL's own words in the cause.
        raise UnreadableTerrainError(
            f"{file.label}: can't be read as {kind}: {cause_of(error.__cause__ or error)}; fetch it again, or remove it"
        ) from error


def _without_masks(layers: list[Heights], n_places: int) -> tuple[list[Heights], list[str]]:
    """The layers whose values pass for heights, and warnings. ``layers`` has the finest first."""
    masks, warnings = [layer for layer in layers if layer.is_bytes], []
    if masks and len(masks) == len(layers):
        warnings.append(
            f"{some_of([layer.label for layer in masks])}: the values have 8 bits and no unit, as a mask or a shaded "
            "relief has, and count as metres; if they are heights, declare that with gdal_edit -units m"
        )
        masks = []
    while True:
        layers = [layer for layer in layers if layer not in masks]
        overlaps = list(_overlaps(layers, n_places))
        if not (found := [mask for overlap in overlaps if (mask := overlap.mask())]):
            break
        masks += dict.fromkeys(found)
    if masks:
        warnings.append(
            f"{some_of([layer.label for layer in masks])} is left out: its values look like a mask or a picture "
            "beside the other files' heights; remove it from blockage.terrain"
        )
    return layers, warnings + [text for overlap in overlaps if (text := overlap.contradiction())][:1]


@dataclass(frozen=True, eq=False)
class _Overlap:
    """Two files at the places that both hold."""

    fine: Heights
    coarse: Heights
    fine_m: FloatArray
    coarse_m: FloatArray

    @property
    def _agree_m(self) -> float:
        return _AGREE_M + _AGREE_SLOPE * self.coarse.cell_m

    @property
    def _is_tie(self) -> bool:
        return bool(np.isclose(self.fine.cell_m, self.coarse.cell_m, rtol=0.01))

    def mask(self) -> Heights | None:
        """A coarse model may lack a hill, so it takes a contradiction to make that one a mask."""
        for layer, own_m, other_m, share in (
            (self.fine, self.fine_m, self.coarse_m, _HILL_SHARE),
            (self.coarse, self.coarse_m, self.fine_m, _HILL_SHARE if self._is_tie else _CONTRADICTING_SHARE),
        ):
            if np.mean(other_m - own_m > self._agree_m) > share:
                # Judged as a whole, since a tile may share only its fill of zeros with the next.
                least, most = np.nanpercentile(layer.height_m, [0, _MASK_PERCENTILE])
                if least >= _MASK_VALUES[0] and most <= _MASK_VALUES[1]:
                    return layer
        return None

    def contradiction(self) -> str | None:
        """Raises ``FileError`` if neither is the finer one."""
        # One may give the sea's surface, and the other its floor.
        apart_m = np.abs(self.fine_m.clip(0) - self.coarse_m.clip(0))
        if np.mean(wide := apart_m > self._agree_m) <= _CONTRADICTING_SHARE:
            return None
        text = (
            f"{self.fine.label} and {self.coarse.label} differ by about {np.median(apart_m[wide]):.0f} m at the same "
            "places, so one of them holds no heights in metres above sea level; remove that one from blockage.terrain"
        )
        if self._is_tie:
            raise FileError(text)
        return f"{text}, since the first is finer and counts until then"


def _overlaps(layers: list[Heights], n_places: int) -> Iterator[_Overlap]:
    """Each layer with those that count in its stead."""
    owner: IntArray = np.full(n_places, -1, np.int32)
    height_m = np.zeros(n_places, np.float32)
    for number, layer in enumerate(layers):
        known = np.isfinite(layer.height_m)
        inside, own_m = layer.inside[known], layer.height_m[known]
        owners = owner[inside]
        for other in np.flatnonzero(np.bincount(owners[owners >= 0]) >= _LEAST_SHARED_PLACES):
            yield _Overlap(layers[other], layer, height_m[inside[owners == other]], own_m[owners == other])
        owner[inside[owners < 0]], height_m[inside[owners < 0]] = number, own_m[owners < 0]
