"""One of the two radars of a pair: its sweeps, the rain in them, and what lies on the way to it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import BoolArray, FloatArray, IntArray, to_db, to_linear
from qcstage.science.bands import RAIN_RATIOS, loss_from_z_db
from qcstage.science.echo_limits import NEAREST_RANGE_M, WEATHER_RHOHV
from qcstage.science.geometry import beam_height_m, nearest_ray
from qcstage.science.pairing.difference import NEGLIGIBLE_LOSS_DB
from qcstage.science.quality import Sensitivity
from qcstage.volume.analysis import Analysis
from qcstage.volume.facts import Facts
from qcstage.volume.model import Sweep

# Judgement: steeper sweeps leave the rain before they meet a neighbour's.
_MAX_ELEVATION_DEG = 20.0

# Judgement: the mean of finer gates stands for a coarse one only if rain fills most of them.
FILLED_SHARE = 0.75

# Judgement: a beam is about this wide where two radars overlap, so finer gates add little.
_COARSE_GATE_KM = 1.0

# Judgement: one in this many rays is enough to show the weakest echo.
_FLOOR_RAY_STEP = 5


Part = Literal["fitted", "reference", "equal"]
"""In the regression on the phase, our radar is fitted against a reference. Otherwise the two are equals."""


@dataclass(frozen=True, eq=False)
class RainField:
    dbz: FloatArray
    """NaN where there is no rain, and behind a known obstacle."""
    path: FloatArray | None
    """On the way to each gate: the phase in degrees for a fitted radar, and the loss in dB for an equal one."""


class Side:
    def __init__(self, facts: Facts, part: Part) -> None:
        """With an ``Analysis``, the rain is chosen by its phase. An S-band reference needs none."""
        self._facts: Facts | None = facts
        self.part, self.site, self.band = part, facts.volume.site, facts.radar.band
        self.half_beam_deg, self.has_phase = facts.half_beam_deg, has_phase(facts)
        self.rain_top_m = (
            facts.layer_bottom_m if isinstance(facts, Analysis) and facts.freezing.source != "assumed" else None
        )
        low = [
            (sweep.start_s, number)
            for number, sweep in enumerate(facts.volume.sweeps)
            if not sweep.is_rhi and sweep.median_elevation_deg < _MAX_ELEVATION_DEG
        ]
        self._places = [number for _, number in sorted(low)]
        self.sweeps = [facts.volume.sweeps[number] for number in self._places]
        self._sensitivities: list[Sensitivity] = []
        self._fields: dict[int, RainField] = {}
        if not self.sweeps:
            raise NoEvidenceError(f"{facts.volume.label} has no low sweep")

    @cached_property
    def gate_area(self) -> float:
        return self.sweeps[0].spacing_km * self.sweeps[0].ray_step_deg

    def below(self, sweep: Sweep, height_m: float) -> BoolArray:
        """The ranges at which the whole beam lies below a height."""
        top_deg = np.asarray(sweep.median_elevation_deg + self.half_beam_deg)
        return np.asarray(self.site.altitude_m + beam_height_m(sweep.range_m, top_deg) < height_m)

    def nearest_sweep(self, elevation_deg: FloatArray) -> tuple[IntArray, FloatArray]:
        """Its number for each elevation, and how far off it is. Of sweeps at one angle, the first counts."""
        own_deg = np.array([sweep.median_elevation_deg for sweep in self.sweeps])
        angles_deg, firsts = np.unique(np.round(own_deg, 1), return_index=True)
        nearest = firsts[np.searchsorted((angles_deg[1:] + angles_deg[:-1]) / 2, elevation_deg)]
        return nearest, np.abs(own_deg[nearest] - elevation_deg)

    def covers(self, numbers: IntArray, azimuth_deg: FloatArray) -> BoolArray:
        """Whether each of these sweeps has a ray at its azimuth. A sector scan has not."""
        covered = np.ones(numbers.size, bool)
        for number in np.unique(numbers).tolist():
            if not (sweep := self.sweeps[number]).is_full_circle:
                covered[numbers == number] = (
                    nearest_ray(sweep.azimuth_deg, azimuth_deg[numbers == number])[1] <= sweep.ray_step_deg
                )
        return covered

    def read(self, number: int) -> RainField:
        """Of one of ``sweeps``."""
        if number not in self._fields and self._facts:
            self._fields[number] = self._read(self._facts, number)
        return self._fields[number]

    def read_all(self) -> None:
        for number in range(len(self.sweeps)):
            self.read(number)

    def detach(self, top_m: float) -> None:
        """Keeps only the rain below a height, in gates of about 1 km, so that it can be sent without its file."""
        for number, sweep in enumerate(self.sweeps):
            field, step = self.read(number), max(1, round(_COARSE_GATE_KM / sweep.spacing_km))
            n_gates = max(int(np.count_nonzero(self.below(sweep, top_m))) // step, 1) * min(step, sweep.shape[1])
            range_m, dbz, path = (
                values[..., :n_gates].reshape(*values.shape[:-1], -1, min(step, n_gates))
                for values in (
                    sweep.range_m,
                    field.dbz,
                    np.zeros(sweep.shape, np.float32) if field.path is None else field.path,
                )
            )
            filled = np.isfinite(dbz).mean(axis=2, dtype=np.float32)
            power = np.where(filled >= FILLED_SHARE, np.nan_to_num(to_linear(dbz)).mean(axis=2), np.nan)
            self._fields[number] = RainField(to_db(power / filled), path.max(axis=2))
            self.sweeps[number] = replace(sweep.with_reader(_nothing), range_m=range_m.mean(axis=1))
        self._facts = None

    def _read(self, facts: Facts, number: int) -> RainField:
        sweep, phase_deg = self.sweeps[number], None
        if isinstance(facts, Analysis):
            analysed = facts.sweeps[self._places[number]]
            gates, rain = (
                analysed.echo.gates(),
                analysed.clear_weather() & (analysed.delta_phidp_deg is not None or not self.has_phase),
            )
            dbz = gates.scatter(np.where(rain, analysed.echo.get("dbz"), np.float32(np.nan)), np.nan)
            phase_deg = None if analysed.delta_phidp_deg is None else gates.hold(analysed.delta_phidp_deg)
        else:
            dbz, rhohv = facts.fields.read_or_missing(sweep, "dbz"), facts.fields.read(sweep, "rhohv")
            dbz = dbz if rhohv is None else np.where(rhohv < WEATHER_RHOHV, np.float32(np.nan), dbz)
        self._note_floor(sweep, dbz)
        if self.part == "fitted":
            return RainField(dbz, phase_deg)
        if self.part == "reference" and self.band in ("S", None):
            return RainField(dbz, None)
        if phase_deg is not None and self.band in RAIN_RATIOS:
            loss_db = RAIN_RATIOS[self.band].alpha_db_per_deg * phase_deg
        else:
            liquid = (
                self.site.altitude_m + beam_height_m(sweep.range_m, np.asarray(sweep.median_elevation_deg))
                < facts.freezing.level_m
            )
            loss_db = loss_from_z_db(np.where(liquid, dbz, np.float32(np.nan)), sweep.spacing_km, self.band)
        if self.part == "reference":
            return RainField(np.where(loss_db < NEGLIGIBLE_LOSS_DB, dbz, np.float32(np.nan)), None)
        return RainField(dbz, loss_db)

    def _note_floor(self, sweep: Sweep, dbz: FloatArray) -> None:
        far = sweep.range_m > NEAREST_RANGE_M
        self._sensitivities.append(Sensitivity.of(dbz[::_FLOOR_RAY_STEP, far], sweep.range_m[far]))

    def floor_dbz(self, range_m: FloatArray) -> FloatArray:
        return Sensitivity.best(self._sensitivities).weakest_dbz(range_m)


def has_phase(facts: Facts) -> bool:
    return isinstance(facts, Analysis) and facts.phase is not None


def _nothing(_name: str, _rays: slice) -> None:
    return None
