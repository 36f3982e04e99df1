"""Regions of weather and of other echo in real volumes, and the share of each that `censor` removes.

The regions are model-labelled, from pictures of Z, ZDR and ρhv.
"""

from dataclasses import dataclass

import numpy as np

from qcstage.science.geometry import beam_height_m
from qcstage.volume.facts import settle_facts
from validation.profiles import profile_of
from validation.runs import corrected

CENSORED = 128


@dataclass(frozen=True)
class Region:
    title: str
    is_weather: bool = True
    azimuth_deg: tuple = (0, 360)
    range_km: tuple = (5, 500)
    height_m: tuple = (-1000, 20_000)
    """Above sea level."""

    def holds(self, sweep):
        height_m = sweep.altitude_m[:, None] + beam_height_m(sweep.range_m, sweep.elevation_deg[:, None])
        turned_deg = (sweep.azimuth_deg[:, None] - self.azimuth_deg[0]) % 360
        inside = (sweep.range_m > 1000 * self.range_km[0]) & (sweep.range_m < 1000 * self.range_km[1])
        return (
            inside
            & (turned_deg <= np.diff(self.azimuth_deg))
            & (height_m > self.height_m[0])
            & (height_m < self.height_m[1])
        )


VOLUMES = {
    "rain/KLBB*": (
        10.7,
        Region("KLBB, clear air", False, (135, 215), (14, 45), (0, 3500)),
        Region("KLBB, rain", True, (255, 325), (30, 230)),
        Region("KLBB, melting layer", True, (255, 325), (20, 230), (3400, 4000)),
    ),
    "rain/klot_chunks/*": (
        10.7,
        Region("KLOT, clear air", False, (-60, 140), (2, 60), (0, 3000)),
        Region("KLOT, storms", True, (150, 275), (80, 460)),
    ),
    "rain/jma_okinawa_*": (5.6, Region("Okinawa, typhoon")),
    "rain/monte_lema_hail.nc": (
        5.5,
        Region("Monte Lema, hail and behind it", True, (225, 290), (10, 75)),
        Region("Monte Lema, insects", False, (20, 170), (2, 22)),
    ),
    "rain/albert_head.h5": (3.2, Region("Albert Head, melting layer", True, (30, 170), (15, 100), (900, 1500))),
    "rain/nuist_rhi.nc": (5.5, Region("NUIST, melting layer", height_m=(1900, 2450))),
    "chenies/sweep_9deg.nc": (5.3, Region("Chenies, melting layer", height_m=(2200, 2750))),
    "rain/mxpol_rhi.nc": (3.2, Region("MXPol, melting layer", range_km=(1, 50), height_m=(2800, 3400))),
    "rain/corozal.RAW": (5.3, Region("Corozal, melting layer", height_m=(3900, 4450))),
    "formats/zurich_*": (3.2, Region("Zurich, snow", range_km=(2, 50))),
}


def removed_by_us(volume, wavelength_cm):
    flags = corrected(volume, f"[radar]\nwavelength_cm = {wavelength_cm}\n[attenuation]\n[censor]")[0]["flags"]
    parts = np.split(flags & CENSORED > 0, np.cumsum([each.shape[0] for each in volume.sweeps])[:-1])
    return [part[:, : sweep.shape[1]] for part, sweep in zip(parts, volume.sweeps, strict=True)]


def shares(volume, regions, removed):
    """For each region: of all gates if it is no weather, and else of those above 15 dBZ and of those from 5 to 15."""
    fields = settle_facts(volume, profile_of()).fields
    for region in regions:
        pairs = [
            (fields.read_or_missing(sweep, "dbz")[inside], gone[inside])
            for sweep, gone in zip(volume.sweeps, removed, strict=True)
            for inside in [region.holds(sweep)]
        ]
        dbz, gone = map(np.concatenate, zip(*pairs, strict=True))
        classes = (dbz > 15, (dbz > 5) & (dbz <= 15)) if region.is_weather else (np.isfinite(dbz),)
        yield [gone[each].mean() if each.any() else np.nan for each in classes]
