"""Both paths of the radar, from one bright point target (Gabella 2018)."""

from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator

from qcstage.common.quantities import Z_OFFSET, rounded
from qcstage.profile.table import Limits, NonEmptyStr, Table, key, named_once
from qcstage.science.arrays import FloatArray, to_db, to_linear, wrap
from qcstage.science.geometry import RAY_REACH_STEPS
from qcstage.science.statistics import centre_and_error
from qcstage.sources.base import Source, last_level
from qcstage.sources.evidence import Estimate, Evidence, too_few
from qcstage.volume.analysis import Analysis
from qcstage.volume.assumptions import WET_SETTINGS, field_settings
from qcstage.volume.model import Sweep
from qcstage.volume.moments import UNFILTERED_V, Role
from qcstage.volume.overhead import NO_ECHO_DBZ

# A tower is sought in the lowest sweep below this, or in one this near to its given elevation.
# Judgement: higher beams pass over a tower, and a reading jitters by less than a quarter of a beam.
LOWEST_DEG, _SAME_ELEVATION_DEG = 2.0, 0.25
# A ray this near to its azimuth always counts as looking at it.
_SAME_AZIMUTH_DEG = 0.1

# Rain is sought this far around the tower and on the way to it, and these percentiles of Z stand for it.
# Judgement: rain fills an area, which clutter does not.
_AROUND_DEG, _AROUND_KM = 5.0, 2.5
_AROUND_PERCENTILE, _ON_THE_WAY_PERCENTILE = 50, 67

# Judgement: clutter is common around a tower, so rain must be purer there than other weather.
_RAIN_AMONG_CLUTTER_RHOHV = 0.9

_SAMPLED: tuple[Role, ...] = ("zdr", "rhohv", "phidp", "velocity", "width")


class TowerTable(Table):
    """One bright point target. `check` tests only the limits that are given."""

    name: NonEmptyStr = key(..., "Name in the source `tower:<name>`.")
    azimuth_deg: float = key(..., "Azimuth of the tower's gate.", -360, 360)
    range_km: float = key(..., "Range of the tower's gate.", 0, 500)
    elevation_deg: float | None = key(None, "Sweep that sees the tower. By default, the lowest below 2°.", -5, 90)
    min_samples: int = key(48, "Fewest dry samples of a day.", 1)
    rain_dbz: float = key(20.0, "Z around or in front of the tower that counts as rain.")
    reference_dbz: float | None = key(None, "Median horizontal Z of the tower when the radar is well calibrated.")
    dbz_h_median: Limits | None = key(None, "Limits of the day's median horizontal Z.")
    dbz_v_median: Limits | None = key(None, "Limits of the day's median vertical Z.")
    dbz_h_cov: float | Limits | None = key(
        None, "Limits, or upper limit, of linear horizontal Z's coefficient of variation."
    )
    dbz_v_cov: float | Limits | None = key(
        None, "Limits, or upper limit, of linear vertical Z's coefficient of variation."
    )
    rhohv_median: float | Limits | None = key(None, "Limits, or lower limit, of the day's median ρhv.")
    velocity_m_per_s: Limits | None = key(None, "Limits of every sample's velocity.")
    width_m_per_s: Limits | None = key(None, "Limits of every sample's spectrum width.")


def _key(tower: TowerTable) -> str:
    """By its place, so that a tower can be renamed and keep its past."""
    return f"{tower.azimuth_deg % 360:g} {tower.range_km:g} {tower.elevation_deg}"


class Towers(Source[list[TowerTable]]):
    name = "tower"
    waits_for = "ray at the tower"
    title = "the echo of a tower"
    table_type = Annotated[list[TowerTable], AfterValidator(named_once)]
    anchor_rank: ClassVar = {Z_OFFSET: 20}
    needs = ("dbz",)
    gives = (Z_OFFSET,)

    def obstacle(self, analysis: Analysis) -> str | None:
        unseen = [tower.name for tower in self.table if _sweep_of(analysis, tower) is None]
        return super().obstacle(analysis) or (f"no ray of this volume looks at {', '.join(unseen)}" if unseen else None)

    def labels(self) -> list[str]:
        return [f"tower:{tower.name}" for tower in self.table]

    def label_of(self, evidence: Evidence) -> str:
        return next((f"tower:{tower.name}" for tower in self.table if _key(tower) == evidence.key), self.name)

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        for tower in self.table:
            if sweep := _sweep_of(analysis, tower):
                yield Evidence(sweep.start_s, _key(tower), _sample(analysis, sweep, tower))

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        """A tower's place is in the key of its evidence, so other towers can come and go."""
        return WET_SETTINGS | field_settings(*_SAMPLED) if found else frozenset()

    def value_of(self, evidence: Evidence, daily: Estimate) -> float | None:
        tower = next(
            (tower for tower in self.table if _key(tower) == evidence.key and daily.source == f"tower:{tower.name}"),
            None,
        )
        if tower is None or evidence.data["h"] is None or not _is_dry(tower, evidence.data):
            return None
        if daily.quantity == Z_OFFSET:
            return None if tower.reference_dbz is None else evidence.data["h"] - tower.reference_dbz
        return evidence.data.get(
            {"dbz_h_median": "h", "dbz_v_median": "v", "rhohv_median": "rhohv"}.get(daily.quantity, "")
        )

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        return [
            replace(estimate, source=f"tower:{tower.name}")
            for tower in self.table
            if (samples := [row.data | {"time_s": row.time_s} for row in evidence if row.key == _key(tower)])
            for estimate in _day(tower, samples)
        ]


def _sweep_of(analysis: Analysis, tower: TowerTable) -> Sweep | None:
    def looks_at_it(sweep: Sweep) -> bool:
        off_deg = np.abs(wrap(sweep.azimuth_deg - tower.azimuth_deg)).min()
        in_range = (
            sweep.range_m[0] / 1000 - sweep.spacing_km <= tower.range_km <= sweep.range_m[-1] / 1000 + sweep.spacing_km
        )
        return bool(
            off_deg <= max(RAY_REACH_STEPS * sweep.ray_step_deg, _SAME_AZIMUTH_DEG) and in_range and not sweep.is_rhi
        )

    def apart_deg(sweep: Sweep) -> float:
        elevation_deg = sweep.median_elevation_deg
        return elevation_deg if tower.elevation_deg is None else abs(elevation_deg - tower.elevation_deg)

    most_deg = LOWEST_DEG if tower.elevation_deg is None else _SAME_ELEVATION_DEG
    near = [sweep for sweep in analysis.volume.sweeps if apart_deg(sweep) <= most_deg and looks_at_it(sweep)]
    return min(near, key=lambda sweep: (round(apart_deg(sweep), 1), sweep.start_s), default=None)


def _sample(analysis: Analysis, sweep: Sweep, tower: TowerTable) -> dict[str, float | None]:
    off_deg, beyond_km = (np.abs(wrap(sweep.azimuth_deg - tower.azimuth_deg)), sweep.range_m / 1000 - tower.range_km)
    ray, gate, fields = int(off_deg.argmin()), int(np.abs(beyond_km).argmin()), analysis.fields
    roles = dict.fromkeys((fields.unfiltered(), "dbz", "dbz_v", *_SAMPLED))
    at_gate = {role: float(fields.read_or_missing(sweep, role, slice(ray, ray + 1))[0, gate]) for role in roles}
    h_dbz = at_gate[fields.unfiltered()]
    twin = UNFILTERED_V.get(fields.names.get("dbz_unfiltered", ""), "")
    unfiltered_v = sweep.read(twin, slice(ray, ray + 1)) if twin in analysis.volume.fields else None
    # Best first. A vertical Z is of the same kind as Z, which may be filtered.
    guesses_dbz = [h_dbz - at_gate["dbz"] + at_gate["dbz_v"], h_dbz - at_gate["zdr"], at_gate["dbz_v"]]
    guesses_dbz.insert(0, np.nan if unfiltered_v is None else float(unfiltered_v[0, gate]))
    v_dbz = next(filter(np.isfinite, guesses_dbz), np.nan)
    values = {"h": h_dbz, "v": v_dbz, "rain": _rain_dbz(analysis, sweep, off_deg, beyond_km), "wet": analysis.is_wet}
    return {name: rounded(value) for name, value in (values | {role: at_gate[role] for role in _SAMPLED}).items()}


def _rain_dbz(analysis: Analysis, sweep: Sweep, off_deg: FloatArray, beyond_km: FloatArray) -> float:
    """Rain fills an area, which clutter doesn't: most of the gates around the tower, or a third on the way."""
    rays = np.flatnonzero(off_deg <= max(_AROUND_DEG, off_deg.min()))
    span = slice(int(rays[0]), int(rays[-1]) + 1)
    dbz, rhohv = (analysis.fields.read_or_missing(sweep, role, span)[rays - rays[0]] for role in ("dbz", "rhohv"))
    dbz = np.where(np.isnan(dbz) | (rhohv < _RAIN_AMONG_CLUTTER_RHOHV), NO_ECHO_DBZ, dbz)
    parts = (
        (dbz[:, np.abs(beyond_km) <= _AROUND_KM], _AROUND_PERCENTILE),
        (dbz[:, beyond_km < 0], _ON_THE_WAY_PERCENTILE),
    )
    return max((float(np.percentile(part, rank)) for part, rank in parts if part.size), default=NO_ECHO_DBZ)


def _is_dry(tower: TowerTable, sample: dict[str, Any]) -> bool:
    return bool(sample["rain"] <= tower.rain_dbz and not sample.get("wet"))


def _day(tower: TowerTable, samples: list[dict[str, Any]]) -> list[Estimate]:
    seen = [sample for sample in samples if sample["h"] is not None]
    dry = [sample for sample in seen if _is_dry(tower, sample)]
    rainy, reason = len(seen) - len(dry), too_few(len(dry), tower.min_samples, "dry samples")
    if reason and rainy:
        reason += f"; {rainy} were set apart for rain"
    if len(seen) < len(samples) / 2:
        reason = f"no echo from the tower in {len(samples) - len(seen)} of {len(samples)} samples"
    estimates = [Estimate("rainy_samples", rainy, None, len(samples))]
    if not seen:
        return [*estimates, Estimate("dbz_h_median", None, reason=reason), Estimate(Z_OFFSET, None, reason=reason)]
    later, step = last_level([sample["time_s"] for sample in dry], np.array([sample["h"] for sample in dry]), Z_OFFSET)
    dry = dry[later]
    for name in ("h", "v", *_SAMPLED):
        values = np.array([sample[name] for sample in dry or seen if sample[name] is not None])
        for quantity, (value, stderr) in _statistics(name, values).items() if values.size else ():
            estimates.append(
                Estimate(
                    quantity, float(value), stderr, values.size, reason, step if quantity == "dbz_h_median" else {}
                )
            )
    median = next(estimate for estimate in estimates if estimate.quantity == "dbz_h_median")
    if tower.reference_dbz is None:
        return [*estimates, Estimate(Z_OFFSET, None, None, median.n, f"reference_dbz of {tower.name} is not set")]
    return [*estimates, replace(median, quantity=Z_OFFSET, value=median.number - tower.reference_dbz)]


def _statistics(name: str, values: FloatArray) -> dict[str, tuple[float, float | None]]:
    if name in ("velocity", "width"):
        return {f"{name}_least_m_per_s": (values.min(), None), f"{name}_most_m_per_s": (values.max(), None)}
    if name == "phidp":
        values = values[0] + wrap(values - values[0])
    mean, median = centre_and_error(values, median=False), centre_and_error(values, median=True)
    if name in ("h", "v"):
        linear = to_linear(values)
        return {
            f"dbz_{name}_median": median,
            f"dbz_{name}_mean": mean,
            f"dbz_{name}_linear_mean": (float(to_db(linear.mean())), None),
            f"dbz_{name}_p90_over_mean": (np.percentile(linear, 90) / linear.mean(), None),
            f"dbz_{name}_cov": (linear.std() / linear.mean(), None),
        }
    unit, spread = ({"zdr": "_db", "phidp": "_deg", "rhohv": ""}[name], np.ptp(np.percentile(values, [16, 84])) / 2)
    return {f"{name}_median{unit}": median, f"{name}_mean{unit}": mean, f"{name}_spread{unit}": (spread, None)}
