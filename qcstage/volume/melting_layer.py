"""The melting layer that a volume shows: in its higher sweeps, in a vertical scan or in an RHI."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.profile import Profile
from qcstage.profile.table import Idle, Table, key, measuring
from qcstage.science.arrays import FloatArray, wrap
from qcstage.science.geometry import beam_height_m
from qcstage.science.melting_layer import Layer, beam_blur_m, find_layer, height_profile, is_all_snow
from qcstage.volume.echo import Echo
from qcstage.volume.facts import Facts
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.model import Sweep, Volume

# Judgement: more gates than these add time and memory, and no accuracy.
_GATES_A_SWEEP, _GATES_A_VOLUME = 40_000, 600_000

# Judgement: the very first gates are unsound. A steep ray meets a low layer well within the usual NEAREST_RANGE_M.
_NEAREST_LAYER_RANGE_M = 500.0


class MeltingLayerTable(Table):
    """The search for the melting layer, which runs whenever a freezing level is needed."""

    max_age_hours: float = key(6.0, "Greatest age of a stored layer that another volume may get.", 0, 240)
    max_difference_m: float = key(800.0, "Difference from the profile's freezing level that gives a warning.", 0)
    min_elevation_deg: float = measuring(2.8, "Lowest elevation of a ray.", 0, 90)
    max_beam_depth_m: float = measuring(1500.0, "Greatest depth of the beam.", 50)
    min_dbz: float = measuring(0.0, "Minimum Z of a gate.")
    max_dbz: float = measuring(48.0, "Maximum Z of a gate without hail.")
    min_snr_db: float = measuring(10.0, "Minimum SNR of a gate.")
    min_gates: int = measuring(40, "Fewest gates in each 150 m of height.", 5)
    min_rhohv_dip: float = measuring(0.01, "Least dip of ρhv in the layer.", 0.001, 0.3)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        level = profile.environment.freezing_level_m
        if level is None:
            yield ("max_difference_m",), "environment.freezing_level_m is not set"
        if isinstance(level, int | float | list):
            yield ("max_age_hours",), "environment.freezing_level_m gives every volume its level"
        elif not profile.store.path:
            yield ("max_age_hours",), "the profile has no [store]"


@dataclass(frozen=True)
class Melting:
    """What a volume shows. With neither a layer nor snow, it shows nothing."""

    layer: Layer | None = None
    all_snow: bool = False


def melting_layer_table(profile: Profile) -> MeltingLayerTable:
    return profile.table_or_defaults(MeltingLayerTable)


def find_melting(facts: Facts, echoes: Sequence[Echo], profile: Profile) -> Melting:
    if facts.fields.lack("dbz", "rhohv"):
        return Melting()
    table, pairs = melting_layer_table(profile), zip(facts.volume.sweeps, echoes, strict=True)
    steep = [(sweep, echo) for sweep, echo in pairs if sweep.elevation_deg.max() >= table.min_elevation_deg]
    most = min(_GATES_A_SWEEP, _GATES_A_VOLUME // max(len(steep), 1))
    parts = in_threads(lambda pair: _gates(*pair, table, 2 * facts.half_beam_deg, most), steep)
    by_height = height_profile(
        *np.concatenate([np.zeros((5, 0), np.float32), *parts], axis=1), min_gates=table.min_gates
    )
    layer = find_layer(by_height, min_dip=table.min_rhohv_dip)
    return Melting(layer, layer is None and is_all_snow(by_height, facts.volume.site.altitude_m))


def _gates(sweep: Sweep, echo: Echo, table: MeltingLayerTable, beam_deg: float, most: int) -> FloatArray:
    """Height, blur, ρhv, Z and the phase's step of at most ``most`` gates."""
    dbz = echo.get("dbz")
    chosen = (dbz >= table.min_dbz) & (dbz <= table.max_dbz) & echo.at_least("snr", table.min_snr_db)
    entries = echo.spread_sample(chosen & (echo.flags == 0) & np.isfinite(echo.get("rhohv")), most, sweep.north_ray)
    ray, gate = np.divmod(echo.index[entries], sweep.shape[1])
    range_m = sweep.range_m.astype(np.float32)[gate]
    elevation_deg = (90 - np.abs(90 - sweep.elevation_deg)).astype(np.float32)[ray]
    used = (elevation_deg >= table.min_elevation_deg) & (range_m > _NEAREST_LAYER_RANGE_M)
    used &= math.radians(beam_deg) * range_m <= table.max_beam_depth_m
    height_m = sweep.altitude_m.astype(np.float32)[ray] + beam_height_m(range_m, elevation_deg)
    blur_m = beam_blur_m(range_m, elevation_deg, beam_deg=beam_deg, gate_m=1000 * sweep.spacing_km)
    phase_deg, following = echo.get("phidp"), np.minimum(entries + 1, echo.index.size - 1)
    step_deg = np.nan_to_num(np.abs(wrap(phase_deg[following] - phase_deg[entries], 180)))
    rows = [height_m, blur_m, echo.get("rhohv")[entries], dbz[entries], step_deg]
    return np.array(rows, np.float32).compress(used, axis=1)


def level_in_volume(melting: Melting, volume: Volume) -> FreezingLevel | None:
    if layer := melting.layer:
        return FreezingLevel(round(layer.top_m, 0), "volume", bottom_m=round(layer.bottom_m, 0))
    return FreezingLevel(volume.site.altitude_m, "volume", all_snow=True) if melting.all_snow else None
