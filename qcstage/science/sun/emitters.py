"""Rays that look at a transmitter: the sun, or a radio link. Their power is the same at every range."""

import numpy as np

from qcstage.science.arrays import FloatArray, row_medians
from qcstage.science.gates import Gates

_FILLED_SHARE = 0.4
_BLOCKS = 8
_SAMPLES_A_BLOCK = 16
_FLAT_BLOCKS = 6
_FLAT_DB = 1.5
_CONTRAST_DB = 2.5
_NEIGHBOURS_DEG = (3.0, 8.0)
_SHORTEST_RAY_KM = 20.0


def range_term_db(range_km: FloatArray, gas_db_per_km: float) -> FloatArray:
    """Return 20 log10(r) + 2 a r, which the signal processor added to the received power (Huuskonen et al. 2016).

    Args:
        range_km: The range r.
        gas_db_per_km: The one-way gas attenuation a that the processor assumes.
    """
    return np.asarray(20 * np.log10(np.maximum(range_km, 1e-3)) + 2 * gas_db_per_km * range_km, np.float32)


def emitter_levels_db(
    gates: Gates, dbz: FloatArray, range_km: FloatArray, *, gas_db_per_km: float, ray_step_deg: float
) -> FloatArray:
    """Z less the range term on rays where that is flat and stands out from the neighbours; else NaN.

    The far half of the rays is judged. Uniform rain would fall by 6 dB along it.
    """
    n_rays, n_gates = gates.shape[0], range_km.size
    far_counts = gates.bounds[1:] - np.searchsorted(gates.index, np.arange(n_rays) * gates.shape[1] + n_gates // 2)
    filled = np.flatnonzero(far_counts >= _FILLED_SHARE * n_gates / 2)
    if not filled.size or n_gates < 2 * _BLOCKS or range_km[-1] < _SHORTEST_RAY_KM:
        return np.full(n_rays, np.nan)
    sampled = np.linspace(n_gates // 2, n_gates - 1, _BLOCKS * _SAMPLES_A_BLOCK).astype(int)
    power_db = gates.scatter(dbz, np.nan)[filled[:, None], sampled] - range_term_db(range_km[sampled], gas_db_per_km)
    blocks_db = row_medians(power_db.reshape(filled.size, _BLOCKS, _SAMPLES_A_BLOCK))
    level_db = np.full(n_rays, -np.inf)
    level_db[filled] = row_medians(blocks_db)
    flat = filled[(np.abs(blocks_db - level_db[filled, None]) < _FLAT_DB).sum(axis=1) >= _FLAT_BLOCKS]
    reach = np.maximum(np.rint(np.array(_NEIGHBOURS_DEG) / max(ray_step_deg, 0.01)), 1).astype(int)
    beside_db = level_db[(flat[:, None] + np.concatenate([reach, -reach])) % n_rays]
    emitters = flat[(beside_db < level_db[flat, None] - _CONTRAST_DB).sum(axis=1) >= 2]
    found_db = np.full(n_rays, np.nan)
    found_db[emitters] = level_db[emitters]
    return found_db
