"""The tables `[sun]` and `[sun.flux]`."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from qcstage.profile.table import Idle, Limits, NonEmptyStr, Table, key, measuring

DETECTOR_KEYS = {
    "huuskonen": ("min_height_m", "min_fill"),
    "chu": ("chu_range_km", "chu_min_fill", "chu_max_velocity_fill"),
}


class FluxTable(Table):
    """This table gives the solar flux, which the sun's Z offset and the antenna gains need."""

    file: NonEmptyStr | None = key(None, "This file is DRAO's `fluxtable.txt`, or NOAA SWPC's daily solar indices.")
    f107_sfu: float | None = key(None, "This constant flux at 10.7 cm is used in place of a file.", 50, 500)
    url: Annotated[str, Field(pattern="^https?://")] = key(
        "https://www.spaceweather.gc.ca/solar_flux_data/daily_flux_values/fluxtable.txt",
        "The command `qcstage flux` fetches the file from this address.",
    )
    timeout_s: float = key(
        20.0, "The download is tried three times, and each try waits this long for an answer.", 0.01, 3600
    )
    adjusted: bool = key(
        False,
        "If this is true, the flux adjusted to 1 AU is used, as Frech and Hubbert do. The antenna receives the "
        "observed flux.",
    )
    scale: float | None = key(
        None,
        "This is ξ in ξ (F10.7 − 64) + S0, the flux at the radar's wavelength. The default depends on the wavelength.",
        0.01,
        5,
    )
    base_sfu: float | None = key(
        None,
        "This is S0 in ξ (F10.7 − 64) + S0, the flux at the radar's wavelength. The default depends on the wavelength.",
        20,
    )

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if not self.file:
            yield ("adjusted", "url", "timeout_s"), "sun.flux.file is not set"
        if not (self.file or self.f107_sfu):
            yield ("scale", "base_sfu"), "neither sun.flux.file nor sun.flux.f107_sfu is set"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and self.f107_sfu:
            raise ValueError("give file or f107_sfu, not both")
        return self


class SunTable(Table):
    """This source measures the receive path and the pointing, from sun hits in ordinary volumes and from box scans."""

    method: Literal["fit", "weighted_mean"] = key("fit", "This method turns a day's hits into a ZDR offset.")
    transmit_offset_db: float = key(
        0.0, "This bias of the transmit path is added to the sun's ZDR offset when that is applied.", -5, 5
    )
    min_hits: int | None = key(
        None, "A day needs this many hits. The default is 6 for `fit`, and 3 for `weighted_mean`.", 1
    )
    min_elevation_deg: float = key(1.0, "Hits below this elevation are recorded, but are left out of the estimates.")
    max_distance_deg: float = key(2.0, "A hit that is farther from the sun than this is taken for a radio link.", 0.1)
    max_residual_db: float = key(1.0, "A hit that differs from the fit by more than this is dropped.", 0.05)
    max_stderr_db: float = key(0.2, "A fitted ZDR offset with a larger standard error than this is not usable.", 0)

    air_db_per_km: float = key(
        0.008,
        "This is the one-way attenuation of the real air at the ground, which weakens the sun. It does not depend "
        "on what the signal processor corrects.",
        0,
        0.1,
    )
    beta_db_per_deg: float | None = key(
        None,
        "This β corrects the sun's ZDR for the rain on its path, in the hits and in the sun's own gates. Without it, "
        "the hits get `attenuation.beta_db_per_deg` or the band's default.",
        0,
        0.5,
    )
    detector: Literal["huuskonen", "chu"] = measuring("huuskonen", "This method finds the hits.")
    search_azimuth_deg: float = measuring(
        5.0, "Rays within this angle of the sun's azimuth are searched for hits.", 0.1, 10
    )
    search_elevation_deg: float = measuring(
        2.5, "Rays within this angle of the sun's elevation are searched for hits.", 0.1, 10
    )
    max_spread_db: float = measuring(2.5, "The power along a hit may have at most this standard deviation.", 0)
    level_height_m: float = measuring(
        8000.0, "With `huuskonen`, the sun's power level is taken from the gates above this height.", 0
    )
    min_height_m: float = measuring(
        2000.0, "With `huuskonen`, gates below this height are left out of a hit's mean.", 0
    )
    window_db: float = measuring(
        2.0, "A gate counts toward a hit's mean only if it lies this near to the sun's power level.", 0.1
    )
    min_fill: float = measuring(0.6, "With `huuskonen`, at least this share of the high gates must have a value.", 0, 1)
    chu_range_km: Limits = measuring([50.0, 150.0], "With `chu`, the gates between these two ranges are judged.")
    chu_min_fill: float = measuring(0.9, "With `chu`, more than this share of the gates must have Z and ZDR.", 0, 1)
    chu_max_velocity_fill: float = measuring(
        0.5, "With `chu`, less than this share of the gates may have a velocity.", 0, 1
    )
    box_range_km: float = measuring(
        50.0, "A box scan uses the gates beyond this range, or the far half of a shorter ray.", 0
    )
    box_centre_deg: float = key(
        0.5, "A box scan's differential power is averaged within this angle of the beam's centre.", 0.05
    )
    flux: FluxTable = Field(default_factory=FluxTable)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        for detector, keys in DETECTOR_KEYS.items():
            if self.detector != detector:
                yield keys, f'only "{detector}" uses it, and the detector is "{self.detector}"'
        if self.method != "fit":
            yield ("max_stderr_db",), f'only "fit" uses it, and the method is "{self.method}"'
