"""What the record says of the attenuation correction, computed from the output's own fields."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.errors import MismatchError
from qcstage.science.arrays import FloatArray
from qcstage.steps.attenuation.self_check import moderate_rain_db
from qcstage.steps.base import Written
from qcstage.volume.analysis import AnalysedSweep

# Under any method and any allowed α, this much phase leaves a loss that the output can hold.
_SURE_RISE_DEG = 30.0
# Below this sum over all rays, the ratios would show only the steps in which the losses are stored.
_LEAST_TOTAL_DEG = 10.0


@dataclass(frozen=True, eq=False)
class SweepFigures:
    most_db: FloatArray
    """The largest PIA and PIDA."""
    totals: FloatArray
    """The phase, and the rain's PIA and PIDA, summed over the ends of the rays."""
    moderate_rain_db: tuple[FloatArray, FloatArray]


def figures_of(found: AnalysedSweep, written: Written, gas_db: FloatArray) -> SweepFigures:
    most_db = np.array([written[name].max(initial=0) for name in ("pia", "pida")])
    ends, gates = (written["phidp"], written["pia"] - gas_db, written["pida"]), found.echo.gates()
    totals = np.array([gates.last(each).sum(dtype=np.float64) for each in ends])
    # A sweep that borrows its loss would count the same rain twice.
    return SweepFigures(most_db, totals * (found.delta_phidp_deg is not None), moderate_rain_db(found, written))


def require_effect(found: AnalysedSweep, written: Written, max_pia_db: float) -> None:
    rise_deg = 0.0 if found.delta_phidp_deg is None else float(found.delta_phidp_deg.max(initial=0))
    if rise_deg > _SURE_RISE_DEG and max_pia_db > 0.01 and not written["pia"].any():
        raise MismatchError(f"a sweep's phase rises by {rise_deg:.0f}°, but its qc_pia is zero")
    if "kdp" in written and found.knots and found.weather.any() and np.isnan(written["kdp"]).all():
        raise MismatchError("a sweep has weather with a phase, but its qc_kdp is empty")


def mean_ratios(figures: Sequence[SweepFigures]) -> FloatArray | None:
    """α and β as the losses at the ends of the rays, over the phase there. None if there is next to no phase."""
    totals = np.sum([each.totals for each in figures], axis=0)
    return totals[1:] / totals[0] if totals[0] >= _LEAST_TOTAL_DEG else None
