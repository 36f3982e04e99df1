"""Tables of the monitors that look at the sky and the ground."""

import operator
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from qcstage.profile.table import Limits, Moment, Table, Words, key, measuring, start_and_end_s

Coefficients = Annotated[list[float], Field(min_length=1, max_length=3)]


class BirdbathTable(Table):
    """Vertical scans. A filter that is left out takes the method's own value."""

    method: Literal["dwd", "fmi", "nuist"] = key("dwd", "See [methods](methods.md).")
    min_scans: int | None = key(None, "With rain, in a day. Default: 6 for `dwd`, else 1.", 1)
    min_gates: int = key(100, "In a scan.", 1)
    max_gap_deg: float = key(60.0, "The largest gap in azimuth that a scan may have.", 0, 360)
    min_elevation_deg: float = measuring(88.0, "Rays from here up are vertical.", 80, 90)
    min_range_m: float | None = measuring(None, "Default: `dwd` 700, `fmi` 2000, `nuist` 1000.", 0)
    max_range_m: float | None = measuring(None, "Default: `nuist` 4000.", 0)
    min_rhohv: float | None = measuring(None, "Default: 0.9, `nuist` 0.97.", 0, 1)
    min_sqi: float | None = measuring(None, "Default: `dwd` 0.5.", 0, 1)
    min_snr_db: float | None = measuring(None, "Default: `fmi` 5.")
    min_dbz: float | None = measuring(None, "Default: `nuist` 18.")
    max_dbz: float | None = measuring(None, "Default: `nuist` 50.")
    min_ray_gates: int = measuring(10, "For `dwd`: in a ray.", 1)
    max_sigmas: float = measuring(2.0, "For `fmi`: from the level's mean.", 0.5)
    min_level_share: float = measuring(0.8, "For `fmi`: of the circle, in a level.", 0, 1)


class FluxTable(Table):
    file: Words | None = key(None, "DRAO's `fluxtable.txt`, or NOAA SWPC's daily solar indices.")
    f107_sfu: float | None = key(None, "A constant flux at 10.7 cm, in place of a file.", 50, 500)
    url: Annotated[str, Field(pattern="^https?://")] = key(
        "https://www.spaceweather.gc.ca/solar_flux_data/daily_flux_values/fluxtable.txt",
        "Where `qcstage flux` fetches the file.",
    )
    timeout_s: float = key(20.0, "For each of its three tries.", 0.01, 3600)
    adjusted: bool = key(False, "Use the flux adjusted to 1 AU, as Frech does. The antenna gets the observed one.")
    scale: float | None = key(None, "ξ in ξ (F10.7 − 64) + S0. Default: by wavelength.", 0.01, 5)
    base_sfu: float | None = key(None, "S0. Default: by wavelength.", 20)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and self.f107_sfu:
            raise ValueError("give file or f107_sfu, not both")
        return self


class SunTable(Table):
    """Sun hits in ordinary volumes, and box scans."""

    method: Literal["fit", "weighted_mean"] = key("fit", "For the day's ZDR offset.")
    transmit_offset_db: float = key(0.0, "Added when the sun's ZDR offset is applied.", -5, 5)
    min_hits: int | None = key(None, "In a day. Default: 6 for `fit`, 3 for `weighted_mean`.", 1)
    min_elevation_deg: float = key(1.0, "Lower hits are recorded, but left out of estimates.")
    max_distance_deg: float = key(2.0, "Hits farther from the sun are taken for radio links.", 0.1)
    max_residual_db: float = key(1.0, "Hits farther from the fit are dropped.", 0.05)
    max_stderr_db: float = key(0.2, "A fitted ZDR offset with a larger error is not usable.", 0)
    detector: Literal["huuskonen", "chu"] = measuring("huuskonen", "How hits are found.")
    search_azimuth_deg: float = measuring(5.0, "Rays this near to the sun are looked at.", 0.1, 10)
    search_elevation_deg: float = measuring(2.5, "Likewise.", 0.1, 10)
    max_spread_db: float = measuring(2.5, "Of the power along a hit.", 0)
    level_height_m: float = measuring(8000.0, "For `huuskonen`: the level is taken from gates above this.", 0)
    min_height_m: float = measuring(2000.0, "For `huuskonen`: gates from here up are averaged,", 0)
    window_db: float = measuring(2.0, "if they lie this near to the level.", 0.1)
    min_fill: float = measuring(0.6, "For `huuskonen`: the share of the high gates that have a value.", 0, 1)
    chu_range_km: Limits = measuring([50.0, 150.0], "For `chu`: the gates that are judged.")
    chu_min_fill: float = measuring(0.9, "For `chu`: of Z and ZDR.", 0, 1)
    chu_max_velocity_fill: float = measuring(0.5, "For `chu`: of the velocity.", 0, 1)
    box_range_km: float = measuring(50.0, "Box scans use the gates beyond this, or the far half.", 0)
    box_centre_deg: float = key(0.5, "Their differential power is taken this near to the centre.", 0.05)
    flux: FluxTable = Field(default_factory=FluxTable)


class TemperatureTable(Table):
    """Offsets that follow the antenna's temperature."""

    file: Words | None = key(None, "A CSV series in °C.")
    max_gap_hours: float = key(3.0, "How far from the volume a row may be.", 0)
    zdr_coefficients_db: Coefficients | None = key(None, "`[c0, c1, c2]` of c0 + c1 T + c2 T². Default: fitted.")
    z_coefficients_db: Coefficients | None = key(None, "Likewise, for the Z offset.")
    valid_c: Limits | None = key(None, "The temperatures for which given coefficients hold.")
    fit_to: Literal["birdbath", "sun", "tower", "clutter"] | None = key(
        None, "The source whose estimates are fitted. Default: the first of these that has enough."
    )
    degree: Literal[1, 2] = key(1, "Of the fit.")
    fit_days: int = key(60, "How far back the fit looks.", 3, 3660)
    min_days: int = key(7, "With an estimate, for a fit.", 3)
    max_extrapolation_c: float = key(3.0, "Beyond the temperatures that the fit has seen.", 0)


class TowerTable(Table):
    """One bright point target. Limits that are left out are not checked."""

    name: Words = key(..., "Its source is `tower:<name>`.")
    azimuth_deg: float = key(..., "Of its gate.", -360, 360)
    range_km: float = key(..., "Of its gate.", 0, 500)
    elevation_deg: float | None = key(None, "Of the sweep that sees it. Default: the lowest, below 2°.", -5, 90)
    min_samples: int = key(48, "Dry samples in a day.", 1)
    rain_dbz: float = key(20.0, "Samples with more rain than this around the tower or on the way are set apart.")
    reference_dbz: float | None = key(None, "Its H median when the radar is well; gives `z_offset_db`.")
    dbz_h_median: Limits | None = key(None, "Limits for `check`, as are the following.")
    dbz_v_median: Limits | None = key(None, "")
    dbz_h_cov: float | Limits | None = key(None, "A single number is the most.")
    dbz_v_cov: float | Limits | None = key(None, "Likewise.")
    rhohv_median: float | Limits | None = key(None, "A single number is the least.")
    velocity_m_per_s: Limits | None = key(None, "Of every sample.")
    width_m_per_s: Limits | None = key(None, "Of every sample.")


class ClutterTable(Table):
    """Relative calibration adjustment from ground clutter."""

    baseline: Annotated[list[Moment], Field(min_length=2, max_length=2)] | None = key(
        None, "The first and last day, or time, of a period when the radar was well."
    )
    min_share: float = key(0.5, "A gate is on the map if it is strong in more than this share of those scans.", 0, 0.99)
    percentile: float = key(95.0, "Of the map's gates in a scan.", 80, 100)
    min_gates: int = key(50, "On the map.", 1)
    min_scans: int = key(3, "In a day, and in the baseline.", 1)
    min_dbz: float = measuring(50.0, "A gate above this is strong.", 0)
    max_range_km: float = measuring(20.0, "Of the map.", 1, 200)
    max_elevation_deg: float = measuring(1.5, "Of the sweep, which is the lowest.", -2, 10)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.baseline and operator.ge(*start_and_end_s(*self.baseline)):
            raise ValueError("baseline ends before it starts")
        return self


class CheckTable(Table):
    """Limits of `qcstage check`. Twice a limit is critical."""

    max_zdr_offset_db: float = key(1.0, "Either way.", 0)
    max_z_offset_db: float = key(2.0, "Either way.", 0)
    max_pointing_deg: float = key(0.25, "Either way, in azimuth or elevation.", 0)
    zdr_jump_db: float = key(0.18, "From the median of the days before.", 0)
    z_jump_db: float = key(1.2, "Likewise.", 0)
    pointing_jump_deg: float = key(0.17, "Likewise.", 0)
    zdr_disagreement_db: float = key(0.3, "Between two sources that a step lists.", 0)
    z_disagreement_db: float = key(2.5, "Likewise.", 0)
