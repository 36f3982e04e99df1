"""Tables that describe the radar and its surroundings."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from qcstage.profile.table import Idle, NonEmptyStr, Table, key

BeamwidthDeg = Annotated[float, Field(ge=0.05, le=10)]
ConstantDb = Annotated[float, Field(ge=20, le=120)]
HeightM = Annotated[float, Field(ge=-1000, le=20_000)]
FieldOrOff = NonEmptyStr | Literal[False] | None


class SiteTable(Table):
    """The radar's position. Leave it out for a mobile radar."""

    name: NonEmptyStr = key(..., "Name of the site in the store and the provenance.")
    latitude: float | None = key(None, "Latitude, in degrees north.", -90, 90)
    longitude: float | None = key(None, "Longitude, in degrees east.", -180, 360)
    altitude_m: float | None = key(None, "Height of the antenna above sea level.", -500, 9000)

    @model_validator(mode="after")
    def _whole_position(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither for a mobile radar")
        return self


class Beamwidths(Table):
    h_az: BeamwidthDeg = key(..., "Width of the H beam in azimuth.")
    h_el: BeamwidthDeg = key(..., "Width of the H beam in elevation.")
    v_az: BeamwidthDeg = key(..., "Width of the V beam in azimuth.")
    v_el: BeamwidthDeg = key(..., "Width of the V beam in elevation.")


class Constants(Table):
    h: ConstantDb = key(..., "Radar constant of the H channel.")
    v: ConstantDb = key(..., "Radar constant of the V channel.")


class PulseTable(Table):
    """Values for one pulse width. A sweep takes the table within 15 % of its own width."""

    width_us: float = key(..., "Pulse width, in microseconds.", 0.01, 500)
    radar_constant_db: ConstantDb | Constants | None = key(None, "Radar constant for this pulse width.")
    bandwidth_mhz: float | None = key(None, "Receiver bandwidth for this pulse width.", 0.01, 1000)


class RadarTable(Table):
    """The radar. A key that is left out is taken from the volume."""

    wavelength_cm: float | None = key(None, "Wavelength, which decides the band.", 0.1, 100)
    beamwidth_deg: BeamwidthDeg | Beamwidths | None = key(
        None, "One-way beamwidth at half power, or `{ h_az, h_el, v_az, v_el }`."
    )
    radar_constant_db: ConstantDb | Constants | None = key(
        None, "C in dBZ = dBm + C + 20 log10(km) + 2 · gas · km, or `{ h, v }`."
    )
    bandwidth_mhz: float | None = key(None, "Receiver bandwidth, for the sun's expected power.", 0.01, 1000)
    antenna_gain_db: float | None = key(None, "Antenna gain that the radar constant assumes.", 10, 70)
    radome_diameter_m: float | None = key(None, "Diameter of the radome, for the model of its loss.", 0.1, 50)
    gas_attenuation_db_per_km: float | None = key(
        None, "One-way gas attenuation that the signal processor corrects; 0.008 if unknown.", 0, 0.5
    )

    receive_loss_db: float | None = key(
        None, "One-way loss between the sun and the radar constant's reference point, radome included.", 0, 20
    )
    pulses: list[PulseTable] = Field(default_factory=list, description="Values that differ by pulse width.")


class FieldsTable(Table):
    """Fields that neither their name nor their `standard_name` identifies. `false` switches any but `dbz` off."""

    dbz: NonEmptyStr | None = key(None, "Field of horizontal reflectivity.")
    dbz_v: FieldOrOff = key(None, "Field of vertical reflectivity.")
    dbz_unfiltered: FieldOrOff = key(None, "Field of reflectivity before the clutter filter.")
    zdr: FieldOrOff = key(None, "Field of differential reflectivity.")
    phidp: FieldOrOff = key(None, "Field of differential phase.")
    rhohv: FieldOrOff = key(None, "Field of copolar correlation.")
    snr: FieldOrOff = key(None, "Field of signal-to-noise ratio.")
    sqi: FieldOrOff = key(None, "Field of signal quality index.")
    velocity: FieldOrOff = key(None, "Field of Doppler velocity.")
    width: FieldOrOff = key(None, "Field of spectrum width.")


class EnvironmentTable(Table):
    """Where precipitation is liquid, and when the radome is wet."""

    freezing_level_m: HeightM | Annotated[list[HeightM], Field(min_length=12, max_length=12)] | NonEmptyStr | None = (
        key(
            None,
            "Height of 0 °C above sea level: a number, twelve monthly values, a CSV series or a temperature field. "
            "Without it, the melting layer is measured.",
        )
    )
    max_gap_hours: float = key(36.0, "Longest time from a volume to a row of the freezing level's series.", 0)

    melting_depth_m: float = key(600.0, "Depth of the melting layer below a given freezing level.", 0, 5000)
    overhead_km: float = key(2.0, "Range of the gates that show rain on the radome.", 0.1, 20)
    wet_dbz: float = key(15.0, "Median Z near the radar from which the radome is wet.", -10, 60)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        level = self.freezing_level_m
        if not isinstance(level, str):
            yield ("max_gap_hours",), "environment.freezing_level_m names no series"


class StoreTable(Table):
    """The evidence of earlier volumes."""

    path: NonEmptyStr | None = key(
        None, "SQLite file, made on first use. Without it, only the volume in hand is evidence."
    )


class PhaseTable(Table):
    """The coding of the differential phase, which is found unless given, and the tests for weather gates."""

    system_deg: float | None = key(None, "System phase, as measured where the rain starts.", -360, 360)
    period_deg: Literal[180, 360] | None = key(None, "Period at which the measured phase folds.")
    sign: Literal[1, -1] | None = key(None, "Sign of the phase's change through rain.")
    min_rhohv: float = key(0.8, "Minimum ρhv of a weather gate.", 0, 1)
    min_weak_rhohv: float = key(0.92, "Minimum ρhv under 25 dBZ, except behind heavier rain.", 0, 1)
    min_snr_db: float = key(3.0, "Minimum SNR of a weather gate.")
    min_dbz: float = key(0.0, "Minimum Z of a weather gate.")
    max_step_deg: float = key(20.0, "Largest usual step of the phase between weather gates.", 1, 90)

    min_phase_dbz: float = key(10.0, "Minimum Z of a usable phase, except behind much rain.")


class InputTable(Table):
    """The files that are taken from a folder."""

    pattern: NonEmptyStr = key("*", "Glob that a file's name must match.")
    join_parts: bool = key(False, "Whether to join files that each hold some sweeps or moments.")
    max_wait_s: float = key(
        60.0, "Fixed wait of `watch` for a volume's next part. If unset, a slow cycle lengthens it.", 0, 3600
    )

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if not self.join_parts:
            yield ("max_wait_s",), "input.join_parts is false"


class OutputTable(Table):
    """The corrected volume."""

    format: Literal["cfradial", "odim"] = key("cfradial", "Format of the output, whatever its suffix.")
    odim_source: Annotated[str, Field(pattern=r"^[A-Z]+:[^,]+(,[A-Z]+:[^,]+)*$")] | None = key(
        None, "`what/source` of a new ODIM file, such as `NOD:fivan`."
    )
    odim_version: Literal["2.3", "2.4"] = key("2.4", "Version of a new ODIM file.")
    odim_empty_groups: bool = key(True, "Whether an ODIM sweep gets an empty group for a quantity that it lacks.")
    fields: Literal["replace", "add"] = key(
        "replace", "Whether corrected fields replace the measured ones, or are added."
    )
    keep_raw: bool = key(True, "Whether a replaced field is kept as `<name>_raw`.")

    kdp: bool = key(False, "Whether KDP is written, as `qc_kdp`.")
    quality: bool = key(False, "Whether to write errors and a quality index at each gate.")

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if self.format != "odim":
            yield ("odim_source", "odim_version", "odim_empty_groups"), f'output.format is "{self.format}"'
        if self.fields == "add":
            yield ("keep_raw",), 'output.fields is "add", which always keeps the measured fields'
