"""The source `terrain`: a site's horizon, from the terrain files that its profile names."""

import glob
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from statistics import median

import numpy as np

from qcstage.common.quantities import POINTING
from qcstage.errors import FileError, NoEvidenceError, SourceFaultError
from qcstage.io.readers.terrain import Ground, read_ground, tile_middle_deg, tile_name
from qcstage.io.text.plain import version_of
from qcstage.profile import Profile
from qcstage.science.arrays import FloatArray
from qcstage.science.blockage.beam import AZIMUTH_STEP_DEG, RING_RANGES_M, horizon_of
from qcstage.sources.base import MAP, GivesMap, Past, Source, VolumeContext
from qcstage.sources.blockage.signs import LOSS_BELOW_DEG
from qcstage.sources.evidence import Estimate
from qcstage.steps.blockage.maps import BlockageTable, Place, packed_horizon, place_of
from qcstage.volume.analysis import Analysis

_SUFFIXES = (".hgt", ".zip", ".tif", ".tiff", ".gtiff")
_NOT_SET = "blockage.terrain is not set"

# The ground is sampled at the site, every 20 m out to 10 km, and from there on every 0.2 % of the distance.
# Judgement: that is finer than an SRTM cell nearby, and far finer than the beam farther out.
_GROUND_M = np.concatenate([np.arange(0, 10_000, 20.0), 10_000 * 1.002 ** np.arange(1612)])
# A geodesic is straight enough over this distance.
_GEODESIC_STEP_M = 5000.0

# Judgement: a terrain model can't resolve the mast's own surroundings, so ground as near as either is left out.
_NEAR_CELLS, _NEAR_M = 2, 250.0

# The antenna may seem to lie this far under the terrain, and by this share of a cell's width more.
# Judgement: a terrain model errs by some metres, and a coarse cell may hold a slope above the site.
_BURIED_M, _BURIED_SLOPE = 20.0, 0.1

# Gaps in the files give a warning within this range, and voids do so above this share of the places.
# Judgement: farther out, the earth's curvature hides all but high mountains. A few voids hide no hill.
_WARN_WITHIN_KM, _VOID_SHARE = 60, 0.001

# Design: a message names at most this many files, and finds the missing tiles from about this many places.
_MOST_NAMED, _SAMPLED_PLACES = 6, 20_000

# The pointing offsets are the median of the sun's latest days.
# Judgement: a week withstands a bad day, and soon follows an antenna that was adjusted.
_POINTING_DAYS = 7

# Design: raise this when the horizon is worked out or packed in another way.
_HORIZON_VERSION = 1

LOW_ANGLES = "low angles"
"""Under this name, the store keeps the elevations at which the report draws the terrain's loss."""


@dataclass(frozen=True)
class SiteHorizon:
    packed: str
    warnings: tuple[str, ...] = ()


class Terrain(Source[BlockageTable], GivesMap):
    name = "terrain"
    title = "the terrain"
    table_type = BlockageTable

    def obstacle(self, analysis: Analysis) -> str | None:
        return None if self.table.terrain else _NOT_SET

    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        kept_deg, place = past.kept(LOW_ANGLES, "") or [], place_of(self.profile, context.site)
        if new_deg := {round(angle, 1) for angle in context.angles_deg if angle < LOSS_BELOW_DEG} - set(kept_deg):
            past.keep(LOW_ANGLES, "", sorted({*new_deg, *kept_deg}))
        try:
            horizon = past.remembered((self.name, place), lambda: self._horizon(past, place))
        except FileError as error:
            # Its subclasses are faults of the store.
            if type(error) is not FileError:
                raise
            raise SourceFaultError(str(error)) from error
        pointing = {"pointing_deg": self._pointing_deg(past, past.last_day_for(context))}
        details = pointing | {MAP: {self.name: horizon.packed} | pointing}
        return Estimate(quantity, None, details=details, warning="; ".join(horizon.warnings) or None)

    def _horizon(self, past: Past, place: Place | None) -> SiteHorizon:
        """The stored one serves until a file is new or has changed."""
        if not self.table.terrain:
            raise NoEvidenceError(_NOT_SET)
        stamp = repr((_HORIZON_VERSION, self.table.terrain))
        kept, files = past.kept(self.name, stamp), list(terrain_files(self.profile).values())
        is_here = bool(kept) and place in (None, tuple(kept["place"]))
        if is_here and (place is None or set(files) <= set(kept["files"])):
            return SiteHorizon(kept["horizon"])
        if place is None:
            raise NoEvidenceError(
                "the radar's position is unknown; set site.latitude, site.longitude and site.altitude_m"
            )
        try:
            horizon = site_horizon(self.profile, place)
        except FileError as error:
            if not is_here:
                raise
            warning = f"the terrain's stored map is used, because its files have changed and fail: {error}"
            return SiteHorizon(kept["horizon"], (warning,))
        past.keep(self.name, stamp, {"place": place, "files": files, "horizon": horizon.packed})
        return horizon

    def _pointing_deg(self, past: Past, last_day: int) -> list[float]:
        """The sun's, since a tenth of a degree moves a half blocked beam by about 1 dB."""
        if not past.runs("sun"):
            return [0.0, 0.0]
        first_day = last_day - self.profile.apply.max_age_days
        series = (islice(past.usable_series("sun", axis, first_day, last_day), _POINTING_DAYS) for axis in POINTING)
        return [round(median([day.number for day in days] or [0.0]), 2) for days in series]


def _pattern(profile: Profile) -> str:
    return profile.table_or_defaults(BlockageTable).terrain or ""


def terrain_files(profile: Profile) -> dict[str, str]:
    """The paths that `blockage.terrain` matches, each with its version. A folder stands for its files."""
    pattern = Path(glob.escape(str(profile.origin.folder))) / Path(_pattern(profile).replace("\\", "/")).expanduser()
    matches = [Path(match) for match in glob.glob(str(pattern), recursive=True)]
    files = sorted(
        {file for match in matches for file in (match.iterdir() if match.is_dir() else [match]) if file.is_file()}
    )
    files = [file for file in files if not file.name.startswith(".")]
    # Downloads come with notes and checksums, which are no fault while there is terrain among them.
    files = [file for file in files if file.name.lower().endswith(_SUFFIXES)] or files
    return {str(file): f"{file.name} {version_of(file)}" for file in files}


def _required_files(profile: Profile) -> dict[str, str]:
    if not (files := terrain_files(profile)):
        raise FileError(f"no file matches {_pattern(profile)!r}; the path is relative to the profile")
    return files


def check_files(profile: Profile) -> list[str]:
    """Raises ``FileError`` if one can't be read. For a profile without a position."""
    for path in map(Path, _required_files(profile)):
        read_ground([path], *np.array(tile_middle_deg(path) or (0.0, 0.0))[:, None])
    return []


def site_horizon(profile: Profile, place: Place) -> SiteHorizon:
    """Raises ``FileError`` if the files can't be read, or don't hold the site."""
    horizon = _worked_out(tuple(_required_files(profile).items()), place)
    if isinstance(horizon, str):
        raise FileError(horizon)
    return horizon


@lru_cache(maxsize=2)
def _worked_out(files: tuple[tuple[str, str], ...], place: Place) -> SiteHorizon | str:
    """A fault is returned as text, so that a batch meets it only once."""
    paths, (latitude_deg, longitude_deg) = [Path(path) for path, _ in files], _places_deg(*place[:2])
    try:
        ground = read_ground(paths, latitude_deg.ravel(), longitude_deg.ravel())
    except FileError as error:
        return str(error)
    height_m, named = ground.height_m.reshape(latitude_deg.shape), _some([path.name for path in paths])
    if not ground.covered[0] or np.isnan(height_m).all():
        return (
            f"{named}: the terrain lies elsewhere, and does not hold the site at {place[0]:.4f}, {place[1]:.4f}; "
            f"give blockage.terrain the files around it, such as the SRTM tile "
            f"{tile_name(*np.floor(place[:2]).astype(int))}"
        )
    if (buried_m := height_m[0, 0] - place[2]) > _BURIED_M + _BURIED_SLOPE * ground.cell_m:
        return (
            f"{named}: the antenna, at {place[2]:.0f} m, would lie {buried_m:.0f} m under this terrain; "
            "check site.altitude_m, and that the terrain's heights are in metres"
        )
    far = max(_NEAR_M, _NEAR_CELLS * ground.cell_m) <= _GROUND_M
    horizon = horizon_of(height_m[:, far] - np.float32(place[2]), _GROUND_M[far])
    return SiteHorizon(packed_horizon(horizon), tuple(_gaps(ground, latitude_deg, longitude_deg)))


def _places_deg(latitude_deg: float, longitude_deg: float) -> tuple[FloatArray, FloatArray]:
    """By azimuth and distance."""
    import pyproj

    knots_m = np.arange(0, RING_RANGES_M[-1] + 2 * _GEODESIC_STEP_M, _GEODESIC_STEP_M)
    rays = np.array(
        np.broadcast_arrays(longitude_deg, latitude_deg, np.arange(0, 360, AZIMUTH_STEP_DEG)[:, None], knots_m)
    )
    east_deg, north_deg, _ = pyproj.Geod(ellps="WGS84").fwd(rays[0], rays[1], rays[2], rays[3])
    north_deg, east_deg = (
        np.array([np.interp(_GROUND_M, knots_m, ray) for ray in rays_deg])
        for rays_deg in (north_deg, np.unwrap(east_deg, period=360))
    )
    return north_deg, (east_deg + 180) % 360 - 180


def _gaps(ground: Ground, latitude_deg: FloatArray, longitude_deg: FloatArray) -> list[str]:
    near = np.broadcast_to(_GROUND_M < 1000 * _WARN_WITHIN_KM, latitude_deg.shape).ravel()
    missing, void, warnings = near & ~ground.covered, near & ground.covered & np.isnan(ground.height_m), []
    if missing.any():
        corners = np.floor(
            [
                angles_deg.ravel()[missing][:: 1 + missing.sum() // _SAMPLED_PLACES]
                for angles_deg in (latitude_deg, longitude_deg)
            ]
        )
        names = _some([tile_name(*corner) for corner in np.unique(corners.astype(int), axis=1).T])
        warnings.append(
            f"terrain is missing within {_WARN_WITHIN_KM} km, in the tiles {names}, and counts as no obstacle there; "
            "add those files to blockage.terrain, unless that is open sea"
        )
    if void.sum() > _VOID_SHARE * near.sum():
        warnings.append(
            f"the terrain has voids at {void.sum() / near.sum():.1%} of the places within {_WARN_WITHIN_KM} km, which "
            "count as no obstacle; use files whose voids are filled, unless that is open sea"
        )
    return warnings


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
