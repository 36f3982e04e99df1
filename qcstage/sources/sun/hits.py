"""A day's stored sun hits, made comparable: for one pulse width, and without the losses to gas and rain."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.attenuation.zphi import one_way_db
from qcstage.science.sun import power as sun_power
from qcstage.sources.evidence import Evidence
from qcstage.sources.sun.settings import SunTable
from qcstage.steps.attenuation.settings import rain_ratios
from qcstage.volume.radar_facts import SAME_PULSE, RadarFacts, facts_of

_NEGLIGIBLE_RISE_DEG = 5.0


@dataclass(frozen=True, eq=False)
class Hits:
    """Those that estimates use, with the losses to gas and rain added back."""

    azimuth_offset_deg: FloatArray
    elevation_offset_deg: FloatArray
    elevation_deg: FloatArray
    power_db: FloatArray
    zdr_db: FloatArray
    zdr_spread_db: FloatArray
    zdr_loss_db: FloatArray
    wet: BoolArray
    swept_deg: float
    radar: RadarFacts
    radar_record: dict[str, Any]
    """What the file said of the radar, at the pulse width that all powers refer to."""
    near_count: int
    """How many hits lay near the sun, whether usable or not."""
    air_loss_db: float
    pulses_alike: bool
    """Whether hits of other pulse widths were left out, because nothing says how their power differs."""

    def dry(self) -> "Hits":
        arrays = {name: each[~self.wet] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


def usable_hits(profile: Profile, settings: SunTable, evidence: list[Evidence]) -> Hits:
    reference = _usual_pulse(evidence)
    radar, near = facts_of(profile, reference.data["radar"]), _near_sun(settings, evidence)
    names = ("across_deg", "up_deg", "elevation_deg", "power_db", "zdr_db", "zdr_spread_db", "swept_deg", "rise_deg")
    table = np.array([[each.data[name] for name in names] for each in near], float).reshape(-1, len(names))
    wet = np.array([each.data.get("wet", False) for each in near], bool)
    pulse_db = _pulse_offsets_db(profile, near, reference)
    table[:, 3] -= pulse_db
    alpha, beta = rain_ratios(profile, radar)
    beta = beta if settings.beta_db_per_deg is None else settings.beta_db_per_deg
    most_rise_deg = _NEGLIGIBLE_RISE_DEG if alpha is None or beta is None else np.inf
    elevation_deg = 90 - np.abs(90 - table[:, 2])
    used = (elevation_deg >= settings.min_elevation_deg - 0.05) & (table[:, -1] < most_rise_deg) & np.isfinite(pulse_db)
    azimuth_offset_deg, elevation_offset_deg, _, power_db, zdr_db, spread_db, swept_deg, delta_phidp_deg = table[used].T
    air_db = sun_power.gas_loss_db(elevation_deg[used] - elevation_offset_deg, settings.air_db_per_km)
    zdr_loss_db = one_way_db((beta or 0) * delta_phidp_deg)
    return Hits(
        azimuth_offset_deg,
        elevation_offset_deg,
        elevation_deg[used],
        power_db + air_db + one_way_db((alpha or 0) * delta_phidp_deg),
        zdr_db + zdr_loss_db,
        spread_db,
        zdr_loss_db,
        wet[used],
        float(np.median(swept_deg)) if used.any() else 0.0,
        radar,
        reference.data["radar"],
        len(near),
        round(float(air_db.mean()), 2) if used.any() else 0.0,
        bool(np.isnan(pulse_db).any()),
    )


def _near_sun(table: SunTable, evidence: list[Evidence]) -> list[Evidence]:
    return [
        each for each in evidence if math.hypot(each.data["across_deg"], each.data["up_deg"]) <= table.max_distance_deg
    ]


def _pulse_offsets_db(profile: Profile, hits: list[Evidence], reference: Evidence) -> FloatArray:
    """How much more each hit reads than it would with the reference's pulse width (Frech and Hubbert 2020, eq. 13).

    The sun's power grows with the bandwidth, and its Z with the radar constant too. NaN where those are not known.
    """

    def of(record: dict[str, Any]) -> tuple[float, float | None, float | None]:
        radar = facts_of(profile, record)
        return record.get("pulse_width_us", math.nan), radar.constant_h_db, radar.bandwidth_mhz

    width_us, constant_db, bandwidth_mhz = of(reference.data["radar"])
    offsets_db = np.zeros(len(hits))
    for place, hit in enumerate(hits):
        if hit.data["radar"] != reference.data["radar"]:
            own_us, own_db, own_mhz = of(hit.data["radar"])
            other_pulse = abs(own_us - width_us) > SAME_PULSE * width_us
            if other_pulse and (
                own_db == constant_db
                or own_mhz == bandwidth_mhz
                or None in (own_db, constant_db, own_mhz, bandwidth_mhz)
            ):
                offsets_db[place] = np.nan
            else:
                offsets_db[place] = (own_db - constant_db if own_db and constant_db else 0) + (
                    10 * math.log10(own_mhz / bandwidth_mhz) if own_mhz and bandwidth_mhz else 0
                )
    return offsets_db


def _usual_pulse(evidence: list[Evidence]) -> Evidence:
    """The last hit of the pulse width that has the most."""
    counts = Counter(round(each.data["radar"].get("pulse_width_us", 0), 1) for each in evidence)
    return max(reversed(evidence), key=lambda each: counts[round(each.data["radar"].get("pulse_width_us", 0), 1)])
