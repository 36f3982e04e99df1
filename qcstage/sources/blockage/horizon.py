"""A site's horizon from its terrain files, and the checks that a working radar can have it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qcstage.errors import FileError
from qcstage.io.readers.terrain import Ground, read_ground, some_of, tile_name
from qcstage.science.arrays import FloatArray
from qcstage.science.blockage.beam import AZIMUTH_STEP_DEG, RING_RANGES_M, STEP_DEG, Horizon, horizon_of
from qcstage.science.blockage.surface import highest_surface_m, lowest_surface_m, water_level_m
from qcstage.steps.blockage.maps import ALTITUDE_CURE, NEARLY_ALL, Place, packed_horizon

# The ground is sampled at the site, every 20 m out to 10 km, and from there on every 0.2 % of the distance.
# Judgement: that is finer than an SRTM cell nearby, and far finer than the beam farther out.
_GROUND_M = np.concatenate([np.arange(0, 10_000, 20.0), 10_000 * 1.002 ** np.arange(1612)])
# A geodesic is straight enough over this distance.
_GEODESIC_STEP_M = 5000.0

# Judgement: a terrain model can't resolve the mast's own surroundings, so ground as near as either is left out.
_NEAR_CELLS, _NEAR_M = 2, 250.0
# The site's height is the median this near, since a fine model may hold the radome itself.
_SITE_M = 40.0

# The antenna may seem to lie this far under the terrain, and by this share of a cell's width more.
# Judgement: a terrain model errs by some metres, and a coarse cell may hold a slope above the site.
_BURIED_M, _BURIED_SLOPE = 20.0, 0.1
# An antenna that is less than this above the terrain has no mast.
_LEAST_MAST_M = 1.0

# Ground within this range that rises above this elevation shuts the antenna in, in this share of the directions.
# Judgement: a valley is open along its axis, and a slope is open downhill.
_PIT_M, _PIT_DEG, _PIT_SHARE = 500.0, 0.1, 0.99
# For an antenna without a mast, this share of the directions is enough.
_SUNK_SHARE = 2 / 3

# Data: at six places on the floors of Alpine valleys around Locarno, the horizon's 5th percentile is 4° to 12°.
_WALLED_IN_DEG = 20.0

# Gaps in the files give a warning within this range, and voids do so above this share of the places.
# Judgement: farther out, the earth's curvature hides all but high mountains. A few voids hide no hill.
_WARN_WITHIN_KM, _VOID_SHARE = 60, 0.001

# Water over low ground gives a warning if it lifts the horizon by this much, in this share of the directions.
# Judgement: that moves a half blocked beam by 0.5 dB. A polder stays far below it.
_FLOODED_DEG, _FLOODED_SHARE = 0.05, 0.01

# Design: the missing tiles are found from about this many places.
_SAMPLED_PLACES = 20_000


@dataclass(frozen=True)
class SiteHorizon:
    packed: str
    warnings: Sequence[str] = ()
    highest: str | None = None
    """The horizon with hills where the terrain is unknown, if that differs."""
    notes: Sequence[str] = ()
    """What `validate` tells, and no volume needs to."""


def worked_out(paths: Sequence[Path], place: Place) -> SiteHorizon:
    """Raises ``FileError`` if the files can't be read, don't hold the site, or leave the antenna no view."""
    latitude_deg, longitude_deg = _places_deg(*place[:2])
    ground = read_ground(paths, latitude_deg.ravel(), longitude_deg.ravel())
    height_m = ground.height_m.reshape(latitude_deg.shape)
    used = [path for path in paths if any(label.startswith(str(path)) for label in ground.labels)]
    named = some_of([path.name for path in used or paths])
    if not ground.covered[0] or np.isnan(height_m).all():
        fault = (
            f"{named}: the terrain lies elsewhere, and does not hold the site at {place[0]:.4f}, {place[1]:.4f}; "
            f"give blockage.terrain the files around it, such as the SRTM tile "
            f"{tile_name(*np.floor(place[:2]).astype(int))}"
        )
        raise FileError("; ".join([*ground.warnings, fault]))
    far = max(_NEAR_M, _NEAR_CELLS * ground.cell_m) <= _GROUND_M

    def horizon_over(surface_m: FloatArray) -> Horizon:
        return horizon_of(surface_m[:, far] - np.float32(place[2]), _GROUND_M[far])

    lowest_m = lowest_surface_m(height_m, water_level_m(latitude_deg, longitude_deg), place[2])
    horizon, highest = horizon_over(lowest_m), horizon_over(highest_surface_m(height_m, lowest_m, _GROUND_M))
    site_m = float(np.median(lowest_m[:, _GROUND_M <= _SITE_M]))
    warnings = [
        *ground.warnings,
        *_altitude_doubts(horizon, place[2], site_m, ground.cell_m, named),
        *_gaps(ground, latitude_deg, longitude_deg),
    ]
    if (lowest_m > height_m).any():
        warnings += _flooded(horizon_over(np.maximum(lowest_m, height_m)), horizon_over(height_m), named)
    is_sure = np.array_equal(horizon.steps, highest.steps)
    return SiteHorizon(
        packed_horizon(horizon), warnings, None if is_sure else packed_horizon(highest), notes_of(ground)
    )


def notes_of(ground: Ground) -> list[str]:
    return [f"left out, as masks, pictures or notes: {some_of(ground.companions)}"] * bool(ground.companions)


def check_view(horizon: Horizon, altitude_m: float, named: str) -> None:
    """Raises ``FileError`` for a horizon that no working radar has."""
    if (share := _shut_in_share(horizon)) >= _PIT_SHARE:
        raise FileError(
            f"{named}: within {_PIT_M:.0f} m, this terrain rises above the antenna, at {altitude_m:.0f} m, in "
            f"{share:.0%} of the directions, and no radar works from there; {ALTITUDE_CURE}"
        )
    if (share := float(np.mean(STEP_DEG * horizon.steps[:, -1] > _WALLED_IN_DEG))) >= NEARLY_ALL:
        raise FileError(
            f"{named}: from the antenna, at {altitude_m:.0f} m, the horizon lies above {_WALLED_IN_DEG:.0f}° in "
            f"{share:.0%} of the directions, and no radar works from there; {ALTITUDE_CURE}"
        )


def _shut_in_share(horizon: Horizon) -> float:
    return float(np.mean(STEP_DEG * horizon.steps[:, np.searchsorted(RING_RANGES_M, _PIT_M)] > _PIT_DEG))


def _altitude_doubts(horizon: Horizon, altitude_m: float, site_m: float, cell_m: float, named: str) -> list[str]:
    """Raises ``FileError`` where the doubt would spoil the horizon. On a summit, it does not."""
    buried_m, is_sunk = site_m - altitude_m, site_m - altitude_m > -_LEAST_MAST_M
    where = f"{buried_m:.0f} m under" if buried_m >= _LEAST_MAST_M else "on"
    text = f"{named}: the antenna, at {altitude_m:.0f} m, would lie {where} this terrain"
    if buried_m > _BURIED_M + _BURIED_SLOPE * cell_m or (is_sunk and _shut_in_share(horizon) > _SUNK_SHARE):
        raise FileError(f"{text}; {ALTITUDE_CURE}")
    check_view(horizon, altitude_m, named)
    return [f"{text}, so the losses may be too large; {ALTITUDE_CURE}"] * is_sunk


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


def _gaps(ground: Ground, latitude_deg: FloatArray, longitude_deg: FloatArray) -> Iterator[str]:
    near = np.broadcast_to(_GROUND_M < 1000 * _WARN_WITHIN_KM, latitude_deg.shape).ravel()
    missing, void = near & ~ground.covered, near & ground.covered & np.isnan(ground.height_m)
    if missing.any():
        corners = np.floor(
            [
                angles_deg.ravel()[missing][:: 1 + missing.sum() // _SAMPLED_PLACES]
                for angles_deg in (latitude_deg, longitude_deg)
            ]
        )
        names = some_of([tile_name(*corner) for corner in np.unique(corners.astype(int), axis=1).T])
        yield (
            f"terrain is missing within {_WARN_WITHIN_KM} km, in the tiles {names}, so a hill there is not corrected; "
            "add those files to blockage.terrain, or tiles of zeros where that is open sea"
        )
    if void.sum() > _VOID_SHARE * near.sum():
        yield (
            f"the terrain has voids at {void.sum() / near.sum():.1%} of the places within {_WARN_WITHIN_KM} km, so a "
            "hill there is not corrected; use files whose voids are filled, with 0 m where that is open sea"
        )


def _flooded(wet: Horizon, dry: Horizon, named: str) -> Iterator[str]:
    if (share := np.mean(STEP_DEG * (wet.steps - dry.steps)[:, -1] > _FLOODED_DEG)) > _FLOODED_SHARE:
        yield (
            f"{named}: in {share:.0%} of the directions, ground below sea level counts as the sea's floor, and the "
            "water as the horizon; if that is sea, set it to 0 m in the files, and if it is dry land, add the terrain "
            "that encloses it"
        )
