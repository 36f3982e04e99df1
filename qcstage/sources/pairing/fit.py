"""From the sums of some volumes to a fit that is judged."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from qcstage.common.quantities import ALPHA, rounded
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.science.arrays import FloatArray
from qcstage.science.pairing import regression
from qcstage.science.pairing.difference import SAMPLING_ERROR_DB, pooled
from qcstage.sources.evidence import Estimate, Evidence, too_few
from qcstage.sources.pairing.gate_pairs import NO_CLEAR_PATH
from qcstage.sources.pairing.settings import PairingTable
from qcstage.steps.attenuation.settings import fit_limits, rain_ratios
from qcstage.volume.facts import facts_of

DELTA_Z0 = "delta_z0_db"


# Judgement: all pairs share the error of the phase's zero and of the backscatter phase, so their scatter hides it.
_PHASE_ERROR_DEG = 1.0

# The backscatter phase of large drops lies in the cores and adds to their ΔΦ, so α comes out too low. It is the right
# α for that phase, so it stays. Its error holds this share of it, and the slope of this angle over the spread of ΔΦ.
# Data: in simulated storms at X band, α is up to 3.5 % too low, and more so where the phase spans little.
_BACKSCATTER_SHARE, _BACKSCATTER_DEG = 0.035, 0.5

# Judgement: a wet radome takes about this much, so the reference's may have too.
_WET_ERROR_DB = 1.0

# Judgement: an α whose error is a larger share of it is no better than the band's usual one.
_MOST_ALPHA_ERROR_SHARE = 0.25

# Judgement: two radars that see the same rain correlate better than this, unless that rain is even.
_SAME_RAIN_CORRELATION = 0.5

# Design: the sums are symmetric, so only their upper half is stored.
_UPPER = np.triu_indices(4)

_WET_REFERENCE = "it rained on the reference's radome in every volume, so the offset may be too high by that loss"


@dataclass(frozen=True, eq=False)
class Fit:
    alpha: Estimate
    delta_z0: Estimate
    quality: dict[str, float | None]
    """The correlation, the scatter and the scores."""


def packed(sums: FloatArray) -> list[list[float]]:
    return np.round(sums[:, *_UPPER], 2).tolist()  # type: ignore[no-any-return]


def sums_in(volumes: Sequence[Evidence], table: PairingTable) -> FloatArray:
    sums = np.zeros((regression.GROUPS, 4, 4))
    sums[:, *_UPPER] = sums[:, *_UPPER[::-1]] = np.sum([volume.data["sums"] for volume in volumes], axis=0)
    return regression.less_offset(sums, reference_db=table.reference_offset_db)


def fit_of_cells(table: PairingTable, volumes: Sequence[Evidence]) -> Fit:
    """For a radar without a phase: the offset alone, from the clear paths."""
    alpha = Estimate(ALPHA, None, reason="this radar has no phase")
    dry = [volume for volume in volumes if not volume.data["reference_wet"]]
    volumes, warning = (dry, None) if dry else (volumes, _WET_REFERENCE)
    if (difference := pooled((volume.time_s, volume.data["cells"]) for volume in volumes)) is None:
        return Fit(alpha, Estimate(DELTA_Z0, None, reason=NO_CLEAR_PATH), {})
    fault = too_few(difference.n, table.min_pairs, "pairs on a clear path") or difference.shortfall
    if not fault and difference.random_db > table.max_stderr_db:
        fault = f"the offset is uncertain by {difference.random_db:.1f} dB"
    # The sampling error is added where ΔZ0 becomes the Z offset.
    stderr_db = math.sqrt(difference.stderr_db**2 - SAMPLING_ERROR_DB**2 + (_WET_ERROR_DB * (not dry)) ** 2)
    value_db, n_matched = (
        -difference.value_db - table.reference_offset_db,
        sum(volume.data["matched"] for volume in volumes),
    )
    return Fit(
        alpha, Estimate(DELTA_Z0, value_db, stderr_db, n_matched, fault, warning=warning), {"clear_pairs": difference.n}
    )


def checked_fit(profile: Profile, table: PairingTable, sums: FloatArray, latest: Evidence) -> Fit:
    """Where the slope can't be trusted, the offset is fitted alone, with the usual α."""
    radar, free = facts_of(profile, latest.data["radar"]), regression.fit_line(sums)
    spread_deg = regression.phidp_spread_deg(sums)
    has_slope = spread_deg >= table.min_rise_spread_deg
    try:
        if not has_slope:
            raise NoEvidenceError(
                f"too little phase for a slope: ΔΦ varies by {spread_deg:.1f}°, {table.min_rise_spread_deg:g}° needed"
            )
        low, high = fit_limits(profile, radar)[0]
        if not low <= free.alpha_db_per_deg <= high:
            raise NoEvidenceError(f"α of {free.alpha_db_per_deg:.3f} is outside the band's {low:g} to {high:g}")
        if free.alpha_stderr > _MOST_ALPHA_ERROR_SHARE * free.alpha_db_per_deg:
            raise NoEvidenceError(f"α is uncertain by {free.alpha_stderr:.3f}")
        line, no_slope = free, None
    except NoEvidenceError as reason:
        line, no_slope = regression.fit_line(sums, rain_ratios(profile, radar)[0] or 0.0), str(reason)
    corrections = {
        "uncorrected": np.zeros(2),
        # Wang et al. 2020 take ΔZ0 out first (section 2.2 e), or the fit would get the credit for the bias.
        "fixed": np.column_stack([np.full(regression.GROUPS, table.fixed_alpha_db_per_deg), line.held_out[:, 1]]),
        "fitted": line.held_out,
    }
    scores = {name: regression.score(sums, lines) for name, lines in corrections.items()}
    fault = too_few(line.n, table.min_pairs, "pairs") or _disagreement(table, line, scores["fitted"])
    quality = {"correlation": regression.phidp_correlation(sums) if has_slope else None, "rmse_db": line.rmse_db}
    quality |= {f"{name}_{what}": value for name, score in scores.items() for what, value in asdict(score).items()}
    alpha = Estimate(ALPHA, None, None, line.n, fault or no_slope)
    if has_slope:
        systematic = abs(free.alpha_db_per_deg) * math.hypot(_BACKSCATTER_SHARE, _BACKSCATTER_DEG / spread_deg)
        stderr = math.hypot(free.alpha_stderr, systematic)
        alpha = replace(alpha, value=free.alpha_db_per_deg, stderr=stderr, systematic=systematic)
    return Fit(
        alpha,
        Estimate(
            DELTA_Z0,
            line.delta_z0_db,
            math.hypot(line.delta_z0_stderr, _PHASE_ERROR_DEG * line.alpha_db_per_deg),
            line.n,
            fault,
        ),
        {name: rounded(value) for name, value in quality.items()},
    )


def _disagreement(table: PairingTable, line: regression.Line, score: regression.Score) -> str | None:
    # Even rain correlates poorly too, but then the scatter is small.
    if line.rmse_db > table.max_scatter_db or (
        score.correlation < _SAME_RAIN_CORRELATION and line.rmse_db > table.max_scatter_db / 2
    ):
        return (
            f"the radars don't see the same rain (scatter {line.rmse_db:.1f} dB, correlation {score.correlation:.2f}); "
            "check the reference's position, time and Z"
        )
    return (
        f"the offset is uncertain by {line.delta_z0_stderr:.1f} dB"
        if line.delta_z0_stderr > table.max_stderr_db
        else None
    )
