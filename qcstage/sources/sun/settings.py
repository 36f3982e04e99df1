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
    """The solar flux, for the sun's Z offset and the antenna gains."""

    file: NonEmptyStr | None = key(None, "DRAO's `fluxtable.txt`, or NOAA SWPC's daily solar indices.")
    f107_sfu: float | None = key(None, "Constant flux at 10.7 cm, in place of a file.", 50, 500)
    url: Annotated[str, Field(pattern="^https?://")] = key(
        "https://www.spaceweather.gc.ca/solar_flux_data/daily_flux_values/fluxtable.txt",
        "Address from which `qcstage flux` fetches the file.",
    )
    timeout_s: float = key(20.0, "Wait for each of three tries to download.", 0.01, 3600)
    adjusted: bool = key(False, "Whether to use the flux adjusted to 1 AU, and not the observed one.")
    scale: float | None = key(None, "ξ in the flux at the radar's wavelength, ξ (F10.7 − 64) + S0.", 0.01, 5)
    base_sfu: float | None = key(None, "S0 in the flux at the radar's wavelength.", 20)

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
    """The receive path and the pointing, from sun hits and box scans."""

    method: Literal["fit", "weighted_mean"] = key("fit", "Method that turns a day's hits into a ZDR offset.")
    transmit_offset_db: float = key(
        0.0, "Bias of the transmit path, added when the sun's ZDR offset is applied.", -5, 5
    )
    min_hits: int | None = key(None, "Fewest hits of a day: 6 for `fit`, 3 for `weighted_mean`.", 1)
    min_elevation_deg: float = key(1.0, "Lowest elevation of a hit in the estimates.")
    max_distance_deg: float = key(2.0, "Largest distance of a hit from the sun.", 0.1)
    max_residual_db: float = key(1.0, "Largest difference of a hit from the fit.", 0.05)
    max_stderr_db: float = key(0.2, "Largest standard error of a usable ZDR offset.", 0)

    air_db_per_km: float = key(0.008, "One-way attenuation of the real air at the ground.", 0, 0.1)
    beta_db_per_deg: float | None = key(
        None, "β for the rain on the sun's path. The default is the attenuation step's.", 0, 0.5
    )
    detector: Literal["huuskonen", "chu"] = measuring("huuskonen", "Method that finds the hits.")
    search_azimuth_deg: float = measuring(5.0, "Reach of the search for hits in azimuth.", 0.1, 10)
    search_elevation_deg: float = measuring(2.5, "Reach of the search for hits in elevation.", 0.1, 10)
    max_spread_db: float = measuring(2.5, "Largest standard deviation of the power along a hit.", 0)
    level_height_m: float = measuring(8000.0, "Lowest height that gives the sun's level, for `huuskonen`.", 0)
    min_height_m: float = measuring(2000.0, "Lowest height in a hit's mean, for `huuskonen`.", 0)
    window_db: float = measuring(2.0, "Largest difference of a gate from the sun's level.", 0.1)
    min_fill: float = measuring(0.6, "Least share of high gates with a value, for `huuskonen`.", 0, 1)
    chu_range_km: Limits = measuring([50.0, 150.0], "Ranges that `chu` judges.")
    chu_min_fill: float = measuring(0.9, "Least share of gates with Z and ZDR, for `chu`.", 0, 1)
    chu_max_velocity_fill: float = measuring(0.5, "Largest share of gates with a velocity, for `chu`.", 0, 1)
    box_range_km: float = measuring(50.0, "Nearest range of a box scan, or half of a shorter ray.", 0)
    box_centre_deg: float = key(0.5, "Radius over which a box scan's differential power is averaged.", 0.05)
    flux: FluxTable = Field(default_factory=FluxTable, description="Where the solar flux comes from.")

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        for detector, keys in DETECTOR_KEYS.items():
            if self.detector != detector:
                yield keys, f'only "{detector}" uses it, and the detector is "{self.detector}"'
        if self.method != "fit":
            yield ("max_stderr_db",), f'only "fit" uses it, and the method is "{self.method}"'
