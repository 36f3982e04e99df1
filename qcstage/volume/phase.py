"""A volume's weather gates and their propagation phase. Its coding and its zero are found from all sweeps together."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.errors import NoEvidenceError
from qcstage.profile.site import PhaseTable
from qcstage.science.arrays import BoolArray, FloatArray, IntArray, wrap
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.geometry import ranges_below_m
from qcstage.science.phase.knots import (
    MOST_RISE_PER_IMPLIED,
    Knots,
    implied_phidp_deg,
    make_knots,
    smooth_gates,
    transient_km,
)
from qcstage.science.phase.propagation import UnfoldedPhase, ripple_deg, unfold
from qcstage.science.phase.system_phase import SweepSurvey, find_sign, find_system_phase, rise_per_implied, survey
from qcstage.volume.echo import Echo
from qcstage.volume.facts import Facts
from qcstage.volume.model import Sweep

# The weather gates. A brighter echo counts as rain. Behind this much of it, a weak echo needs no higher ρhv.
# Judgement: insects are seldom so bright, and rain is as weak and as impure as they are only behind heavier rain.
_SURE_RAIN_DBZ, _SHIELDING_RAIN_KM = 25.0, 3.0

# The length of rain behind which the tests are eased, for each cm² of the squared wavelength.
# Judgement: rain takes less from a longer wave, so it needs a longer path to weaken the echo behind it.
# Behind this much rain of this Z lies a shadow, in which even a core fades into the noise.
_SHADING_KM_PER_CM2, _SHADING_DBZ = 0.28, 35.0
# Behind this much of any rain, a faint echo may be rain too, so its phase is used.
_DIMMING_KM_PER_CM2 = 0.5

# The eased limits in a shadow: the least ρhv, and the largest step of the phase for each period.
# Judgement: they are as loose as still tells an echo from pure noise.
_SHADOW_RHOHV = 0.6
_SHADOW_STEP_DEG = {180.0: 37.0, 360.0: 45.0}

# This serves where the wavelength is unknown. It only weighs Z against the phase, and no coefficient rests on it.
# Judgement: C band lies within a factor of two of S and X band, which does no harm there.
_MIDDLE_WAVELENGTH_CM = 5.3

# The span of the phase's values, from which its coding is guessed.
# Judgement: this many gates of a sweep show the span, and this share at each end may be stray values.
_SPAN_GATES, _STRAY_SHARE = 20_000, 0.0005
# Below this Z, a gate may hold a code for "no echo" in place of a phase.
_WEAKEST_SPAN_DBZ = -20.0

# Judgement: stored values are rounded, so they may pass the ends of their period by this much.
_ROUNDING_RAD, _ROUNDING_DEG = 0.01, 0.5
# Noise fills the whole period, so a span between this and 180° shows a period of 180°.
_LEAST_HALF_PERIOD_SPAN_DEG = 160
# Noise may add this much to the rise that a ray's Z allows.
_NOISE_RISE_DEG = 5

# Standard: geometry.
_DEGREES_PER_RADIAN = 180 / math.pi

# Whether the volume's phase can be used.
# Judgement: a sound phase passes these limits by far, and noise does not.
# Rain above this ρhv must have a smooth phase. It need not be pure rain, so the limit is below PURE_RAIN_RHOHV.
_SMOOTH_PHASE_RHOHV = 0.95
# The phase is judged from this much rain on, summed over all rays. This share of that rain must be smooth.
_ENOUGH_RAIN_KM, _SMOOTH_SHARE = 100.0, 0.2
# This share of the rays must agree on the system phase.
_AGREEING_SHARE = 0.4

# Judgement: so many rays give the system phase to a few degrees, and rain on the site shifts it by less than this.
FEWEST_PHASE_RAYS, _SAME_SYSTEM_DEG = 20, 10.0


@dataclass(frozen=True)
class Coding:
    degrees_per_unit: float = 1.0
    period_deg: float = 360.0


@dataclass(frozen=True, eq=False)
class WeatherGates:
    """A sweep's weather gates and the knots of their phase."""

    chosen: BoolArray
    implied_deg: FloatArray
    knots: Knots


def may_be_precipitation(echo: Echo) -> BoolArray:
    """Without any Z, a sweep has no classes."""
    return np.asarray(echo.classes == EchoClass.PRECIPITATION if "dbz" in echo.values else echo.flags == 0)


def candidates(echo: Echo, table: PhaseTable) -> BoolArray:
    """Gates that could be weather, by all but their phase."""
    passes = echo.at_least("rhohv", table.min_rhohv) & echo.at_least("snr", table.min_snr_db)
    return np.asarray(passes & echo.at_least("dbz", table.min_dbz) & may_be_precipitation(echo))


def find_weather(echo: Echo, sweep: Sweep, coding: Coding, table: PhaseTable, wavelength_cm: float) -> WeatherGates:
    gates, dbz, phase_deg = (echo.gates(), echo.get("dbz"), echo.get("phidp") * np.float32(coding.degrees_per_unit))
    among = candidates(echo, table)
    # Insects have a smooth phase of their own. Rain as weak and as impure occurs only behind heavier rain.
    rain = among & (dbz > _SURE_RAIN_DBZ)
    rain_gates = gates.count_up(rain)
    among &= rain | (rain_gates > _SHIELDING_RAIN_KM / sweep.spacing_km) | echo.at_least("rhohv", table.min_weak_rhohv)
    # In the shadow of heavy rain, even a core fades into the noise. Its noisy phase is better than none.
    shadow = gates.count_up(rain & (dbz > _SHADING_DBZ)) > _SHADING_KM_PER_CM2 * wavelength_cm**2 / sweep.spacing_km
    among |= shadow & echo.at_least("rhohv", _SHADOW_RHOHV) & may_be_precipitation(echo)
    among &= np.isfinite(phase_deg)
    # Faint rain can't turn the phase, but insects do. So it counts only where rain in front may have made it faint.
    dimmed = shadow | (rain_gates > _DIMMING_KM_PER_CM2 * wavelength_cm**2 / sweep.spacing_km)
    phase_usable = dimmed | ~(dbz < table.min_phase_dbz)
    geometry = {"period_deg": coding.period_deg, "spacing_km": sweep.spacing_km}

    def smooth_weather(entries: IntArray) -> WeatherGates:
        max_step_deg = np.where(
            shadow[entries], np.float32(_SHADOW_STEP_DEG[coding.period_deg]), np.float32(table.max_step_deg)
        )
        smooth, noise_deg = smooth_gates(
            gates.subset(entries), phase_deg[entries], max_step_deg=max_step_deg, first_ray=sweep.north_ray, **geometry
        )
        entries = entries[smooth]
        kept, chosen = gates.subset(entries), np.zeros(gates.size, bool)
        chosen[entries] = True
        implied_deg = implied_phidp_deg(kept, dbz[entries], sweep.spacing_km, wavelength_cm)
        used = phase_usable[entries]
        knots = make_knots(
            kept.subset(used), phase_deg[entries[used]], noise_deg[smooth][used], implied_deg[used], **geometry
        )
        return WeatherGates(chosen, implied_deg, knots)

    weather = smooth_weather(np.flatnonzero(among))
    if settled_km := transient_km(weather.knots):
        return smooth_weather(np.flatnonzero(among & (gates.gate * sweep.spacing_km > settled_km)))
    return weather


@dataclass(frozen=True, eq=False)
class SweepPhase:
    """What one sweep tells of the phase, under one coding."""

    weather: WeatherGates
    span: tuple[float, float]
    coding: Coding
    survey: SweepSurvey
    rain_km: float
    smooth_rain_km: float


@dataclass(frozen=True, eq=False)
class Phase:
    coding: Coding
    sign: int
    system_deg: float | None
    """None in a dry volume."""
    n_rays: int
    slope: float
    """The measured rise per degree that Z implies."""
    measured_deg: float | None = None
    """The system phase that the rays show, also where the profile gives one."""


def guess_coding(span: tuple[float, float], table: PhaseTable, *, may_be_radians: bool = True) -> Coding:
    """By the values, since a field's units are often just a default."""
    radians = may_be_radians and 0 <= max(-span[0], span[1], span[1] - span[0]) < 2 * math.pi + _ROUNDING_RAD
    scale = _DEGREES_PER_RADIAN if radians else 1.0
    low_deg, high_deg = scale * span[0], scale * span[1]
    half = _LEAST_HALF_PERIOD_SPAN_DEG < high_deg - low_deg < 180 + _ROUNDING_DEG and (
        (low_deg > -_ROUNDING_DEG and high_deg < 180 + _ROUNDING_DEG) or max(-low_deg, high_deg) < 90 + _ROUNDING_DEG
    )
    return Coding(scale, table.period_deg or (180 if half else 360))


def says_radians(facts: Facts) -> bool:
    name = facts.fields.names.get("phidp")
    return name is not None and facts.volume.fields[name].text("units").lower().startswith("rad")


def span_of(echo: Echo) -> tuple[float, float]:
    """The lowest and the highest phase in the bulk of the gates, which no code for "no data" and no stray can move."""
    step = max(1, echo.index.size // _SPAN_GATES)
    values = echo.values["phidp"][::step][~(echo.get("dbz")[::step] < _WEAKEST_SPAN_DBZ)]
    values = values[np.isfinite(values)]
    if not values.size:
        return math.inf, -math.inf
    inner = values[(values > values.min()) & (values < values.max())]
    values = np.sort(inner if inner.size else values)
    strays = int(_STRAY_SHARE * values.size)
    return float(values[strays]), float(values[-1 - strays])


def _summarise(echo: Echo, sweep: Sweep, coding: Coding | None, table: PhaseTable, facts: Facts) -> SweepPhase:
    """Without a coding, the sweep guesses it from its own values."""
    span = span_of(echo)
    coding = coding or guess_coding(span, table)
    weather = find_weather(echo, sweep, coding, table, facts.radar.wavelength_cm or _MIDDLE_WAVELENGTH_CM)
    _, rain_ends_m = ranges_below_m(facts.freezing.level_m - sweep.altitude_m, sweep.elevation_deg)
    surveyed = survey(weather.knots, (rain_ends_m - sweep.range_m[0]) / 1000)
    rain = echo.at_least("rhohv", _SMOOTH_PHASE_RHOHV) & (echo.get("dbz") > _SURE_RAIN_DBZ) & (echo.flags == 0)
    rain_km, smooth_km = (np.count_nonzero(mask) * sweep.spacing_km for mask in (rain, rain & weather.chosen))
    return SweepPhase(weather, span, coding, surveyed, float(rain_km), float(smooth_km))


def survey_phase(facts: Facts, echoes: Sequence[Echo], table: PhaseTable) -> tuple[Phase, list[SweepPhase | None]]:
    """The volume's phase, and that of each sweep that has one. Raises ``NoEvidenceError`` if it can't be used."""
    if lack := facts.fields.lack("phidp"):
        raise NoEvidenceError(lack)
    name = facts.fields.names["phidp"]
    numbers = [number for number, echo in enumerate(echoes) if "phidp" in echo.values]
    if not numbers and any(echo.index.size for echo in echoes):
        raise NoEvidenceError(f"{name} has no value where there is an echo")
    if not numbers:
        return Phase(Coding(), 1, None, 0, 0.0), [None] * len(echoes)

    def summarise(number: int, coding: Coding | None = None) -> SweepPhase:
        return _summarise(echoes[number], facts.volume.sweeps[number], coding, table, facts)

    guessed = dict(zip(numbers, in_threads(summarise, numbers), strict=True))
    span = min(guess.span[0] for guess in guessed.values()), max(guess.span[1] for guess in guessed.values())
    for may_be_radians in (True, False):
        coding = guess_coding(span, table, may_be_radians=may_be_radians)
        sweeps = {at: guess if guess.coding == coding else summarise(at, coding) for at, guess in guessed.items()}
        if coding.degrees_per_unit == 1 or says_radians(facts) or _credible(sweeps.values()):
            break
    return _zero_and_sign(sweeps.values(), coding, table), [sweeps.get(number) for number in range(len(echoes))]


def _zero_and_sign(sweeps: Collection[SweepPhase], coding: Coding, table: PhaseTable) -> Phase:
    surveys = [sweep.survey for sweep in sweeps]
    sign = table.sign or find_sign(surveys)
    slope = rise_per_implied(surveys, sign)
    system_deg, n_rays, share = find_system_phase(surveys, slope, coding.period_deg)
    folded_deg = system_deg % 180 if coding.period_deg == 180 else float(wrap(np.asarray(system_deg)))
    measured_deg = folded_deg if share >= _AGREEING_SHARE else None
    if table.system_deg is not None:
        return Phase(coding, sign, table.system_deg, n_rays, slope, measured_deg)
    if measured_deg is None and n_rays and sum(sweep.smooth_rain_km for sweep in sweeps) > _ENOUGH_RAIN_KM:
        raise NoEvidenceError(f"only {share:.0%} of the rays agree on a system phase; set phase.system_deg")
    return Phase(coding, sign, measured_deg, n_rays * (measured_deg is not None), slope, measured_deg)


def system_phase_doubt(phase: Phase | None) -> str | None:
    """A warning, if the rays clearly start elsewhere than the profile says."""
    if phase is None or phase.system_deg is None or phase.measured_deg is None or phase.n_rays < FEWEST_PHASE_RAYS:
        return None
    if abs(wrap(np.asarray(phase.measured_deg - phase.system_deg), phase.coding.period_deg)) <= _SAME_SYSTEM_DEG:
        return None
    return (
        f"the profile's system phase of {phase.system_deg:g}° was used, but {phase.n_rays} rays of this volume start "
        f"at {phase.measured_deg:.0f}°; correct phase.system_deg, or leave it out to have it measured"
    )


def unfolded(sweep: Sweep, sweep_phase: SweepPhase, phase: Phase, table: PhaseTable) -> UnfoldedPhase | None:
    """A sweep's knots on one curve for each ray, less the system phase. None in a dry volume."""
    if phase.system_deg is None:
        return None
    period_deg, zero_deg = phase.coding.period_deg, np.full(sweep.shape[0], phase.system_deg)
    if table.system_deg is None:
        zero_deg += ripple_deg(
            sweep_phase.survey.starts,
            system_deg=phase.system_deg,
            slope=phase.slope,
            period_deg=period_deg,
            n_rays=sweep.shape[0],
            first_ray=sweep.north_ray,
        )
    return unfold(sweep_phase.weather.knots, zero_deg=zero_deg, sign=phase.sign, period_deg=period_deg)


def _credible(sweeps: Collection[SweepPhase]) -> bool:
    """Degrees that are taken for radians rise 57 times too fast."""
    delta_phidp_deg = sum(float(np.abs(sweep.survey.delta_phidp_deg).sum()) for sweep in sweeps)
    allowed_deg = sum(
        float((MOST_RISE_PER_IMPLIED * sweep.survey.implied_phidp_deg + _NOISE_RISE_DEG).sum()) for sweep in sweeps
    )
    smooth = sum(sweep.smooth_rain_km - _SMOOTH_SHARE * sweep.rain_km for sweep in sweeps) >= 0
    return smooth and delta_phidp_deg <= allowed_deg
