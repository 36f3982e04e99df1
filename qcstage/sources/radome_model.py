"""The wet radome's loss from the rain rate at the site."""

from collections.abc import Iterator

from qcstage.common.quantities import RADOME_LOSS
from qcstage.errors import FileError, NoEvidenceError
from qcstage.io.text.columns import Column, Unit
from qcstage.io.text.series import read_series
from qcstage.profile import Profile
from qcstage.science.attenuation.radome import film_loss_db, rain_rate_mm_per_h
from qcstage.sources.base import Past, PerVolume, Source, VolumeContext
from qcstage.sources.evidence import Estimate
from qcstage.steps.wet_radome import WetRadomeTable
from qcstage.volume.analysis import Analysis
from qcstage.volume.overhead import is_wet

# Standard: the units of a rain rate.
# Judgement: no gauge measures more than the upper limit, in mm/h.
RAIN_RATE = Column(
    "rain_mm_per_h",
    "rain|precip|mm|regen|pluie|雨",
    (0, 1000),
    (
        *(
            Unit(f"mm(/|[ _]per[ _]|[ _]) ?{count}[ _]?min", 60 / int(count or 1))
            for count in ("", "1", "5", "10", "15", "30")
        ),
        Unit("in(ch|ches)?(/|[ _]per[ _]|[ _])h(r|our)?|inch(es)?", 25.4),
        Unit("mm(/h(r|our)?)?"),
    ),
    never="total|accum|cumul|daily|/d|per.day",
)

# Judgement: a radome's coating, its age and the wind change its loss by this share, and no model knows them.
_ERROR_SHARE = 0.5

_UNKNOWN_RADOME = "the model needs radar.radome_diameter_m and radar.wavelength_cm"


class RadomeModel(Source[WetRadomeTable], PerVolume):
    name = "model"
    title = "a model of the water film on the radome"
    table_type = WetRadomeTable

    def obstacle(self, analysis: Analysis) -> str | None:
        return None if self.profile.radar.radome_diameter_m and analysis.radar.wavelength_cm else _UNKNOWN_RADOME

    def series_files(self) -> Iterator[tuple[str, str, Column]]:
        if self.table.gauge:
            yield "wet_radome.gauge", self.table.gauge, RAIN_RATE

    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        overhead_dbz = None if context.overhead_dbz is None else round(context.overhead_dbz - context.late_offset_db, 2)
        return modelled_loss(self.profile, context.time_s, overhead_dbz, context.radar.wavelength_cm)


def modelled_loss(profile: Profile, time_s: float, overhead_dbz: float | None, wavelength_cm: float | None) -> Estimate:
    table, diameter_m = profile.table_or_defaults(WetRadomeTable), profile.radar.radome_diameter_m
    if not (diameter_m and wavelength_cm):
        raise NoEvidenceError(_UNKNOWN_RADOME)
    rate, details = _rain_mm_per_h(profile, table, time_s, overhead_dbz)
    loss_db = table.scale * film_loss_db(
        rate, diameter_m=diameter_m, wavelength_cm=wavelength_cm, celsius=table.water_temperature_c
    )
    return Estimate(RADOME_LOSS, loss_db, _ERROR_SHARE * loss_db, details=details | {"rain_mm_per_h": round(rate, 2)})


def _rain_mm_per_h(
    profile: Profile, table: WetRadomeTable, time_s: float, overhead_dbz: float | None
) -> tuple[float, dict[str, object]]:
    """From the gauge; where that is silent, from Z."""
    details: dict[str, object] = {"rain_from": "radar", "overhead_dbz": overhead_dbz}
    if table.gauge:
        try:
            rate = read_series(profile.locate(table.gauge), RAIN_RATE).at(time_s, max_gap_s=3600 * table.max_gap_hours)
            return rate, {"rain_from": "gauge"}
        except (NoEvidenceError, FileError) as reason:
            details["gauge"] = str(reason)
    if overhead_dbz is None:
        raise NoEvidenceError(f"no usable gate within {profile.environment.overhead_km:g} km, and no gauge reading")
    return rain_rate_mm_per_h(overhead_dbz) if is_wet(overhead_dbz, profile) else 0.0, details
