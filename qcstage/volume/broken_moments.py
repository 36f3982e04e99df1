"""Moments that are plainly broken. If one were trusted, a storm could pass for clutter, and the volume for dry."""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, wrap
from qcstage.science.echo_limits import LOWEST_RAIN_RHOHV, WEATHER_RHOHV
from qcstage.volume.echo import Echo
from qcstage.volume.fields import Fields
from qcstage.volume.moments import QUALITY_ROLES, Role
from qcstage.volume.stretches import STRETCH_DBZ, Stretches

TITLES: dict[Role, str] = {"dbz": "Z", "rhohv": "ρhv", "snr": "SNR", "zdr": "ZDR", "phidp": "differential phase"}

# Each is an echo's least Z in dBZ, and its least length in km, summed over all rays.
# Judgement: so much echo is precipitation in part, whatever else is in the air. So this share of it must pass.
_WIDESPREAD_ECHOES = ((35.0, 100.0), (STRETCH_DBZ, 2000.0))
_USABLE_SHARE, _USABLE_SNR_DB = 0.02, 3.0

# A moment is judged in precipitation of this length, if that is this share of the echo which could be it.
# Judgement: a few stretches of insects or of clutter pass for precipitation by chance.
_ENOUGH_RAIN_KM, _RAIN_SHARE = 100.0, 0.4

# In precipitation, ρhv is broken if its median or its 90th percentile is below these, or its median is above the third.
# Judgement: the tests for weather would then fail in much of the rain.
_LEAST_RHOHV, _LEAST_BEST_RHOHV, _MOST_RHOHV = 0.88, 0.91, 1.05

# Data: the 90th percentile of the real volumes in benchmarks/sick_moments.py is 0.97 and more.
_SOUND_BEST_RHOHV = 0.95

# The largest median steps from gate to gate in precipitation.
# Data: those of the same volumes stay below a third of these.
_NOISY_STEPS: dict[Role, float] = {"dbz": 10.0, "snr": 10.0, "zdr": 1.5, "phidp": 20.0}

# Judgement: where ρhv is truly low, ZDR changes by more than this from gate to gate.
_STEADY_ZDR_DB = 0.7

# Judgement: `zdr_offset.static_db` ends here, and the best SNR of precipitation is far higher than this.
MOST_STATIC_ZDR_DB, _LEAST_BEST_SNR_DB = 15.0, 10.0

# Judgement: the phase of rain is present and smooth in at least this share of it.
_SMOOTH_SHARE = 0.2

# Judgement: not even an unfolded phase goes so far, and a few such values may be codes for "no data".
_LARGEST_UNFOLDED_DEG, _MOST_CODES = 1000.0, 10

# A moment is stuck if all but some stray values lie within a span and its median step is tiny, although this share of
# the echo is not weather.
# Judgement: a volume that has no such echo, or several even moments, is a made-up one, and that is no fault.
_STUCK_SPAN_AND_STEP_DB: dict[Role, tuple[float, float]] = {"dbz": (7.0, 0.35), "zdr": (1.5, 0.04)}
_STRAY_PERCENT, _OTHER_ECHO_SHARE = 0.1, 0.002

# Judgement: the Z of real precipitation spreads over more than this, and changes by more than this from gate to gate.
_MEASURED_SPREAD_DB, _MEASURED_STEP_DB = 10.0, 0.5

# Judgement: pure rain is no brighter, and only a cloud radar of short range has a good signal from less at 100 km.
_BRIGHTEST_PURE_DBZ, _LEAST_AT_100_KM_DBZ, _CLOUD_RADAR_M = 63.0, -10.0, 40_000

# Judgement: precipitation that is this faint all over does not turn the phase by this much.
_FAINT_DBZ, _RAIN_RISE_DEG = 10.0, 20.0

# Judgement: where this share of the rain lies at the end of ZDR's coding, its level can't be known.
_CLIPPED_SHARE, _CODING_END_DB = 0.3, 6.0


def broken_moments(fields: Fields, sample: Stretches, roles: Collection[Role] = TITLES) -> dict[Role, str]:
    """By role, what is wrong with its field."""
    faults = dict[Role, str]()
    # A broken ρhv or phase may have hidden the precipitation in which the other moments are judged.
    while new := {
        role: fault
        for role, test in _TESTS.items()
        if role in roles
        and role in fields.names
        and role not in faults
        and (fault := next(test(sample), None) or _stuck(sample, role))
    }:
        faults |= new
        sample = sample.without(new.keys() - {"dbz"})
    return {role: f"its {TITLES[role]} ({fields.names[role]}) {fault}" for role, fault in faults.items()}


def broken_in_sweeps(fields: Fields, sample: Stretches, echoes: Sequence[Echo]) -> list[dict[Role, str]]:
    """Of the moments that choose the gates. A sweep may use another pulse or mode than the rest of its volume."""
    return [
        broken_moments(fields, sample.of_sweep(number), echo.values.keys() & set(QUALITY_ROLES))
        for number, echo in enumerate(echoes)
    ]


def is_sound_in(fields: Fields, sweep: Stretches, role: Role) -> bool:
    """Whether one sweep has precipitation that shows this moment to be sound."""
    rain = sweep.is_even & sweep.is_pure & sweep.is_smooth & np.isfinite(sweep.middle(role))
    return role in QUALITY_ROLES and sweep.km(rain) > _ENOUGH_RAIN_KM and not broken_moments(fields, sweep, [role])


def has_low_rhohv(echo: Echo) -> bool:
    """Whether most of a sweep's echo, however weak, is too impure for precipitation."""
    return bool(np.count_nonzero(echo.values.get("rhohv", np.ones(1)) < _LEAST_RHOHV) > echo.index.size / 2)


def broken_in_weak_echo(fields: Fields, weak: Stretches) -> dict[Role, str]:
    """For a sweep of light snow or of cloud. Its phase and its ZDR must both vouch for it, since its Z can't."""
    steady = weak.is_smooth & (weak.step("zdr") < _STEADY_ZDR_DB)
    rhohv = _in_rain(weak, weak.middle("rhohv"), steady, weak.is_whole)
    if not rhohv.size or np.median(rhohv) >= _LEAST_RHOHV:
        return {}
    fault = f"is only {np.median(rhohv):.2f} in precipitation with a smooth phase"
    return {"rhohv": f"its ρhv ({fields.names['rhohv']}) {fault}"}


def low_rhohv_doubt(fields: Fields, sample: Stretches) -> str | None:
    """A warning about a ρhv that is too low for a sound radar, and still of use."""
    rhohv = _in_rain(sample, sample.middle("rhohv"), sample.is_smooth, sample.is_even)
    if fields.lack("rhohv") or not rhohv.size or np.percentile(rhohv, 90) >= _SOUND_BEST_RHOHV:
        return None
    return (
        f"ρhv ({fields.names['rhohv']}) is only {np.median(rhohv):.2f} in precipitation, so weak rain may be taken for "
        "other echo; unless it is all melting snow, check the radar or set fields.rhohv = false"
    )


def _in_rain(sample: Stretches, values: FloatArray, rain: BoolArray, among: BoolArray) -> FloatArray:
    """The values that are present. There are none, unless there is enough of the rain."""
    rain, among = rain & among & np.isfinite(values), among & np.isfinite(values)
    return values[rain & (sample.km(rain) > max(_ENOUGH_RAIN_KM, _RAIN_SHARE * sample.km(among)))]


def _polarimetric_rain(sample: Stretches) -> BoolArray:
    """By ρhv or by the phase, since either may be broken too."""
    return sample.is_pure | sample.is_smooth | _strong_without_rhohv(sample) & np.isnan(sample.middle("phidp"))


def _strong_without_rhohv(sample: Stretches) -> BoolArray:
    """Without ρhv, only its strength tells rain from birds and from the sea."""
    return np.asarray(np.isnan(sample.middle("rhohv")) & (sample.middle("dbz") > _WIDESPREAD_ECHOES[0][0]))


def _noise(sample: Stretches, role: Role, rain: BoolArray, among: BoolArray) -> Iterator[str]:
    steps = _in_rain(sample, sample.step(role), rain, among)
    if steps.size and np.median(steps) > _NOISY_STEPS[role]:
        yield f"is noise: it changes by {np.median(steps):.1f} dB from gate to gate"


def _almost_never_above(sample: Stretches, role: Role, least: float) -> Iterator[str]:
    """This needs no other moment. A missing value passes, as it does in the tests for weather."""
    for least_dbz, least_km in _WIDESPREAD_ECHOES:
        strong = sample.middle("dbz") > least_dbz
        passes = strong & ~(sample.middle(role) < least)
        if sample.km(strong) > least_km and sample.km(passes) < _USABLE_SHARE * sample.km(strong):
            yield f"is almost never above {least:g}" + " dB" * (role == "snr")


def _empty(sample: Stretches, role: Role) -> Iterator[str]:
    if np.isnan(sample.values[role]).all() and sample.km(sample.is_even) > _WIDESPREAD_ECHOES[1][1]:
        yield "has no value"


def _of_rhohv(sample: Stretches) -> Iterator[str]:
    yield from _empty(sample, "rhohv")
    yield from _almost_never_above(sample, "rhohv", LOWEST_RAIN_RHOHV)
    # An echo whose ρhv is truly so low has a noisy phase.
    rhohv = _in_rain(sample, sample.middle("rhohv"), sample.is_smooth, sample.is_even)
    if rhohv.size and (np.median(rhohv) < _LEAST_RHOHV or np.percentile(rhohv, 90) < _LEAST_BEST_RHOHV):
        yield f"is only {np.median(rhohv):.2f} in precipitation with a smooth phase"
    rhohv = _in_rain(sample, sample.middle("rhohv"), sample.is_even, sample.is_even)
    if rhohv.size and np.median(rhohv) > _MOST_RHOHV:
        yield f"is {np.median(rhohv):.3g} in the median, and a correlation can't exceed 1"


def _of_snr(sample: Stretches) -> Iterator[str]:
    yield from _almost_never_above(sample, "snr", _USABLE_SNR_DB)
    yield from _noise(sample, "snr", _polarimetric_rain(sample), sample.is_even)
    snr_db = _in_rain(sample, sample.middle("snr"), sample.is_pure, sample.is_even)
    if snr_db.size and snr_db.max() < _LEAST_BEST_SNR_DB:
        yield f"is never above {_LEAST_BEST_SNR_DB:g} dB in precipitation"


def _of_zdr(sample: Stretches) -> Iterator[str]:
    yield from _empty(sample, "zdr")
    yield from _noise(sample, "zdr", _polarimetric_rain(sample), sample.is_even)
    zdr_db = _in_rain(sample, sample.middle("zdr"), _polarimetric_rain(sample), sample.is_even)
    if zdr_db.size and abs(np.median(zdr_db)) > MOST_STATIC_ZDR_DB:
        yield f"is {np.median(zdr_db):+.1f} dB in the median"
    for end_db in (zdr_db.min(), zdr_db.max()) if zdr_db.size else ():
        if abs(end_db) > _CODING_END_DB and (share := np.mean(zdr_db == end_db)) > _CLIPPED_SHARE:
            yield f"is cut off at {end_db:+.1f} dB in {share:.0%} of the precipitation"


def _of_phase(sample: Stretches) -> Iterator[str]:
    sizes_deg = np.abs(sample.values["phidp"])
    if (beyond_deg := np.unique(sizes_deg[sizes_deg > _LARGEST_UNFOLDED_DEG])).size > _MOST_CODES:
        yield f"reaches {beyond_deg[-1]:.0f}, so it is not in degrees"
    rain = (sample.is_pure | _strong_without_rhohv(sample)) & sample.is_even & sample.has_phase
    share = sample.km(rain & (sample.step("phidp") < _NOISY_STEPS["phidp"])) / max(sample.km(rain), 1)
    if sample.km(rain) > _ENOUGH_RAIN_KM and share < _SMOOTH_SHARE:
        yield f"is noise or missing in {1 - share:.0%} of the rain"


def _of_z(sample: Stretches) -> Iterator[str]:
    rain = sample.is_pure & sample.is_smooth & sample.is_whole
    if sample.km(rain) < _ENOUGH_RAIN_KM:
        return
    dbz = sample.mean("dbz")[rain]
    if np.isfinite(dbz).mean() < _USABLE_SHARE:
        yield "has no plausible value in the precipitation"
        return
    yield from _noise(sample, "dbz", rain, rain)
    if (strongest_dbz := np.nanpercentile(dbz, 99)) > _BRIGHTEST_PURE_DBZ:
        yield f"reaches {strongest_dbz:.0f} dBZ in pure rain"
    if (
        np.nanmedian(sample.at_100_km_dbz()[rain]) < _LEAST_AT_100_KM_DBZ
        and sample.range_m[rain].max() > _CLOUD_RADAR_M
    ):
        yield f"is {np.nanmedian(dbz):.0f} dBZ in the precipitation, which is weaker than the radar can see"
    phase_deg = sample.middle("phidp")[rain]
    rise_deg = np.percentile(np.abs(wrap(phase_deg - np.median(phase_deg), sample.coding.period_deg)), 90)
    if strongest_dbz < _FAINT_DBZ and rise_deg > _RAIN_RISE_DEG:
        yield f"stays below {_FAINT_DBZ:g} dBZ, although the phase changes as in heavy rain"


def _could_be_made_up(sample: Stretches, role: Role) -> bool:
    """Whether this moment may be even because the volume is a test pattern."""
    flat = {
        own for own in _TESTS.keys() - {"snr"} if sample.km(sample.step(own) == 0) > sample.km(sample.step(own) > 0)
    }
    # A radar that runs with one polarization may write constants beside a Z that it has plainly measured.
    if flat >= {"zdr", "phidp"} and sample.km(sample.is_even) > _ENOUGH_RAIN_KM:
        spread_db = np.ptp(np.percentile(sample.middle("dbz")[sample.is_even], [5, 95]))
        return bool(
            spread_db < _MEASURED_SPREAD_DB or np.median(sample.step("dbz")[sample.is_even]) < _MEASURED_STEP_DB
        )
    if role == "dbz" and flat == {role} and _zdr_has_structure(sample):
        return False
    present = np.isfinite(sample.middle(role))
    other = sample.is_whole & ((sample.mean("rhohv") < WEATHER_RHOHV) | (sample.step("phidp") > _NOISY_STEPS["phidp"]))
    return bool(flat - {role}) or sample.km(other & present) < _OTHER_ECHO_SHARE * sample.km(present)


def _zdr_has_structure(sample: Stretches) -> bool:
    """Real rain changes from place to place by more than its noise does from gate to gate."""
    known = sample.is_whole & np.isfinite(sample.mean("zdr"))
    if sample.km(known) < _WIDESPREAD_ECHOES[1][1]:
        return False
    return bool(np.std(sample.mean("zdr")[known]) > np.median(sample.step("zdr")[known]))


def _stuck(sample: Stretches, role: Role) -> str | None:
    present = np.isfinite(values := sample.middle(role))
    if sample.km(present) < _ENOUGH_RAIN_KM or _could_be_made_up(sample, role):
        return None
    span = np.ptp(np.percentile(values[present], [_STRAY_PERCENT, 100 - _STRAY_PERCENT]))
    most_span, most_step = _STUCK_SPAN_AND_STEP_DB.get(role, (0, 0))
    steps = sample.step(role)[sample.is_whole]
    is_stuck = span <= most_span and np.sum(steps <= most_step) > np.sum(steps > most_step)
    return f"has {'nearly ' * bool(span)}one value everywhere" if is_stuck or not span else None


_TESTS: dict[Role, Callable[[Stretches], Iterator[str]]] = {
    "dbz": _of_z,
    "zdr": _of_zdr,
    "phidp": _of_phase,
    "rhohv": _of_rhohv,
    "snr": _of_snr,
}
