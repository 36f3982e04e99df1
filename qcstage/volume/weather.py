"""Which of a sweep's echo gates are weather with a usable phase."""

from dataclasses import dataclass

import numpy as np

from qcstage.profile.site import PhaseTable
from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.phase.knots import Knots, implied_phidp_deg, make_knots, smooth_gates, transient_km
from qcstage.volume.echo import Echo
from qcstage.volume.model import Sweep

RAIN_DBZ, HEAVY_DBZ = 25.0, 35.0
_SHIELDING_RAIN_KM = 3.0
_SHADING_KM_PER_CM2 = 0.28
_DIMMING_KM_PER_CM2 = 0.5
_SHADOW_RHOHV = 0.6
# By period: as large as can still be told from pure noise.
_SHADOW_STEP_DEG = {180.0: 37.0, 360.0: 45.0}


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


def candidates(echo: Echo, table: PhaseTable) -> BoolArray:
    """Gates that could be weather, by all but their phase."""
    passes = echo.at_least("rhohv", table.min_rhohv) & echo.at_least("snr", table.min_snr_db)
    return np.asarray(passes & echo.at_least("dbz", table.min_dbz) & (echo.flags == 0))


def find_weather(echo: Echo, sweep: Sweep, coding: Coding, table: PhaseTable, wavelength_cm: float) -> WeatherGates:
    gates, dbz, phase_deg = (echo.gates(), echo.get("dbz"), echo.get("phidp") * np.float32(coding.degrees_per_unit))
    among = candidates(echo, table)
    # Insects have a smooth phase of their own. Rain as weak and as impure occurs only behind heavier rain.
    rain = among & (dbz > RAIN_DBZ)
    rain_gates = gates.count_up(rain)
    among &= rain | (rain_gates > _SHIELDING_RAIN_KM / sweep.spacing_km) | echo.at_least("rhohv", table.min_weak_rhohv)
    # In the shadow of heavy rain, even a core fades into the noise. Its noisy phase is better than none.
    shadow = gates.count_up(rain & (dbz > HEAVY_DBZ)) > _SHADING_KM_PER_CM2 * wavelength_cm**2 / sweep.spacing_km
    among |= shadow & echo.at_least("rhohv", _SHADOW_RHOHV) & (echo.flags == 0)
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
