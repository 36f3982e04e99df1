"""Tables that describe the radar and its surroundings."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from qcstage.profile.table import Table, Words, key

BeamwidthDeg = Annotated[float, Field(ge=0.05, le=10)]
ConstantDb = Annotated[float, Field(ge=20, le=120)]
HeightM = Annotated[float, Field(ge=-1000, le=20_000)]


class SiteTable(Table):
    """Leave the position out for a mobile radar."""

    name: Words = key(..., "Names the site in the store and the provenance.")
    latitude: float | None = key(None, "Degrees north.", -90, 90)
    longitude: float | None = key(None, "Degrees east.", -180, 360)
    altitude_m: float | None = key(None, "Of the antenna, above sea level.", -500, 9000)

    @model_validator(mode="after")
    def _whole_position(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither for a mobile radar")
        return self


class Beamwidths(Table):
    h_az: BeamwidthDeg
    h_el: BeamwidthDeg
    v_az: BeamwidthDeg
    v_el: BeamwidthDeg


class Constants(Table):
    h: ConstantDb
    v: ConstantDb


class RadarTable(Table):
    """A key that is left out is taken from the volume, if that has it."""

    wavelength_cm: float | None = key(None, "Sets the band.", 0.1, 100)
    beamwidth_deg: BeamwidthDeg | Beamwidths | None = key(
        None, "At half power, one way; or `{ h_az, h_el, v_az, v_el }`."
    )
    radar_constant_db: ConstantDb | Constants | None = key(
        None, "dBZ = dBm + constant + 20 log10(km) + 2 · gas · km; or `{ h, v }`."
    )
    bandwidth_mhz: float | None = key(None, "Of the receiver, for the sun's power.", 0.01, 1000)
    antenna_gain_db: float | None = key(None, "As the radar constant assumes it.", 10, 70)
    radome_diameter_m: float | None = key(None, "For the wet radome's model.", 0.1, 50)
    gas_attenuation_db_per_km: float | None = key(
        None, "One way, as the signal processor assumed. If unknown, 0.008.", 0, 0.5
    )


class FieldsTable(Table):
    """Only where the usual names and `standard_name` don't settle it."""

    dbz: Words | None = key(None, "Reflectivity, H.")
    dbz_v: Words | None = key(None, "Reflectivity, V.")
    dbz_unfiltered: Words | None = key(None, "Reflectivity before the clutter filter.")
    zdr: Words | None = key(None, "Differential reflectivity.")
    phidp: Words | None = key(None, "Differential phase.")
    rhohv: Words | None = key(None, "Copolar correlation.")
    snr: Words | None = key(None, "Signal-to-noise ratio.")
    sqi: Words | None = key(None, "Signal quality index.")
    velocity: Words | None = key(None, "Doppler velocity.")
    width: Words | None = key(None, "Spectrum width.")


class EnvironmentTable(Table):
    freezing_level_m: HeightM | Annotated[list[HeightM], Field(min_length=12, max_length=12)] | Words | None = key(
        None,
        "Above sea level: a number, twelve monthly values, the path of a CSV series, or the name of a "
        "temperature field. Without it, 4000 m is assumed, with a warning.",
    )
    max_gap_hours: float = key(36.0, "How far from the volume a row of that series may be.", 0)

    melting_depth_m: float = key(600.0, "Sources that need pure rain stay this far below the freezing level.", 0, 5000)
    overhead_km: float = key(2.0, "The gates within this range show the rain on the radome,", 0.1, 20)
    wet_dbz: float = key(15.0, "which is wet if their median Z reaches this.", -10, 60)


class StoreTable(Table):
    path: Words | None = key(None, "The SQLite file, made on first use. Without it, only the volume in hand counts.")


class PhaseTable(Table):
    """How the differential phase is coded is found from the data unless it is given."""

    system_deg: float | None = key(None, "The phase where the rain starts.", -360, 360)
    period_deg: Literal[180, 360] | None = key(None, "Where the phase folds.")
    sign: Literal[1, -1] | None = key(None, "-1 if the phase falls through rain.")
    min_rhohv: float = key(0.8, "Weather has at least this ρhv.", 0, 1)
    min_weak_rhohv: float = key(0.92, "Or this, under 25 dBZ with no heavier rain in front.", 0, 1)
    min_snr_db: float = key(3.0, "And this SNR, where the volume has it.")
    min_dbz: float = key(0.0, "And this Z.")
    max_step_deg: float = key(20.0, "And a phase that mostly steps by less from gate to gate.", 1, 90)

    min_phase_dbz: float = key(10.0, "The phase of fainter weather is used only behind much rain.")


class OutputTable(Table):
    fields: Literal["replace", "add"] = key("replace", "Correct under the input's names, or add new fields.")
    keep_raw: bool = key(True, "With `replace`, keep the originals as `<name>_raw`.")
