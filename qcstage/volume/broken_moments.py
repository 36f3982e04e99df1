"""Moments that are plainly broken. Without a word, a storm would then pass for clutter, and the volume for dry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.profile.site import PhaseTable
from qcstage.science.arrays import FloatArray
from qcstage.science.echo_limits import LOWEST_RAIN_RHOHV
from qcstage.volume.echo import Echo
from qcstage.volume.facts import Facts
from qcstage.volume.moments import MOMENTS, Role

# Each is an echo's least Z in dBZ, and its least length in km, summed over all rays.
# Judgement: so much echo is precipitation in part, whatever else is in the air. So this share of it must pass.
_WIDESPREAD_ECHOES = ((35.0, 100.0), (15.0, 2000.0))
_USABLE_SHARE = 0.02

# Judgement: this many gates of each sweep are enough for a share and a median.
_SAMPLE_GATES = 4000

# Judgement: noise lifts no median ρhv beyond this, and no offset or loss leaves the bulk of an echo beyond this ZDR.
_MOST_RHOHV, _MOST_ZDR_DB = 1.2, 7.5


@dataclass(frozen=True)
class Fault:
    message: str
    spoils_phase: bool = False
    """Whether the weather can't be told from other echoes any more."""


def broken_moments(facts: Facts, echoes: Sequence[Echo], table: PhaseTable) -> list[Fault]:
    faults: dict[Role, Fault] = {}
    for least_dbz, least_km in _WIDESPREAD_ECHOES:
        picks, length_km = [], 0.0
        for sweep, echo in zip(facts.volume.sweeps, echoes, strict=True):
            entries = np.flatnonzero((echo.get("dbz") > least_dbz) & (echo.flags == 0))
            length_km += entries.size * sweep.spacing_km
            picks.append(entries[:: 1 + entries.size // _SAMPLE_GATES])
        for role in ("rhohv", "snr", "zdr") if length_km > least_km else ():
            parts = [echo.values[role][at] for echo, at in zip(echoes, picks, strict=True) if role in echo.values]
            values = np.concatenate([np.zeros(0), *parts])
            if role not in faults and (fault := _fault(role, values, table)):
                name = facts.fields.names[role]
                message = (
                    f"there is widespread echo, but its {_title(role)} ({name}) {fault[0]}, so that field is unusable"
                )
                faults[role] = Fault(f"{message}; check it, or name another as fields.{role}", fault[1])
    return list(faults.values())


def _title(role: Role) -> str:
    return {"rhohv": "ρhv", "snr": "SNR", "zdr": "ZDR"}.get(role, MOMENTS[role].title)


def _fault(role: Role, values: FloatArray, table: PhaseTable) -> tuple[str, bool] | None:
    """What is wrong, and whether that spoils the phase. A missing value passes, as it does in the tests for weather."""
    present = values[np.isfinite(values)]
    if not present.size:
        return None
    if role == "zdr":
        median_db = float(np.median(present))
        return (f"is {median_db:+.1f} dB in the median", False) if abs(median_db) > _MOST_ZDR_DB else None
    own = table.min_rhohv if role == "rhohv" else table.min_snr_db
    for least in (own, LOWEST_RAIN_RHOHV) if role == "rhohv" else (own,):
        if np.mean(~(values < least)) < _USABLE_SHARE:
            return f"is almost never above {least:g}", least == own
    if role == "rhohv" and np.median(present) > _MOST_RHOHV:
        return f"is {np.median(present):.3g} in the median, and a correlation can't exceed 1", False
    return None
