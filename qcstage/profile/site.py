"""Tables that describe the radar and its surroundings."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from qcstage.profile.table import Idle, NonEmptyStr, Table, key

BeamwidthDeg = Annotated[float, Field(ge=0.05, le=10)]
ConstantDb = Annotated[float, Field(ge=20, le=120)]
HeightM = Annotated[float, Field(ge=-1000, le=20_000)]


class SiteTable(Table):
    """This table says where the radar stands. Leave the position out for a mobile radar."""

    name: NonEmptyStr = key(..., "This name identifies the site in the store and in the provenance.")
    latitude: float | None = key(None, "This is the radar's latitude, in degrees north.", -90, 90)
    longitude: float | None = key(None, "This is the radar's longitude, in degrees east.", -180, 360)
    altitude_m: float | None = key(None, "This is the height of the antenna above sea level.", -500, 9000)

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


class PulseTable(Table):
    """Each of these tables holds what differs for one pulse width.

    A sweep takes the one within 15 % of its own width.
    """

    width_us: float = key(..., "This is the pulse width, in microseconds.", 0.01, 500)
    radar_constant_db: ConstantDb | Constants | None = key(None, "This is the radar constant for this pulse width.")
    bandwidth_mhz: float | None = key(None, "This is the receiver's bandwidth for this pulse width.", 0.01, 1000)


class RadarTable(Table):
    """This table describes the radar. A key that is left out is taken from the volume, if the volume has it."""

    wavelength_cm: float | None = key(
        None, "The wavelength decides the band, and with it the default attenuation ratios.", 0.1, 100
    )
    beamwidth_deg: BeamwidthDeg | Beamwidths | None = key(
        None,
        "This is the one-way width of the beam at half power. For four separate widths, write `{ h_az, h_el, "
        "v_az, v_el }`.",
    )
    radar_constant_db: ConstantDb | Constants | None = key(
        None,
        "This is the constant in dBZ = dBm + constant + 20 log10(km) + 2 · gas · km. For one constant in each "
        "channel, write `{ h, v }`.",
    )
    bandwidth_mhz: float | None = key(
        None, "This is the receiver's bandwidth, which sets the power that is expected from the sun.", 0.01, 1000
    )
    antenna_gain_db: float | None = key(None, "This is the antenna gain that the radar constant assumes.", 10, 70)
    radome_diameter_m: float | None = key(None, "The model of the wet radome needs this diameter.", 0.1, 50)
    gas_attenuation_db_per_km: float | None = key(
        None,
        "This is the one-way gas attenuation that the signal processor corrects for. If it is unknown, 0.008 is "
        "assumed.",
        0,
        0.5,
    )

    receive_loss_db: float | None = key(
        None,
        "This is the one-way loss between the sun and the point that the radar constant refers to: the radome, "
        "and the receive path if the constant includes it.",
        0,
        20,
    )
    pulses: list[PulseTable] = Field(default_factory=list)


class FieldsTable(Table):
    """Name a field here only if its name and its `standard_name` do not identify it."""

    dbz: NonEmptyStr | None = key(None, "This field holds the horizontal reflectivity.")
    dbz_v: NonEmptyStr | None = key(None, "This field holds the vertical reflectivity.")
    dbz_unfiltered: NonEmptyStr | None = key(None, "This field holds the reflectivity before the clutter filter.")
    zdr: NonEmptyStr | None = key(None, "This field holds the differential reflectivity.")
    phidp: NonEmptyStr | None = key(None, "This field holds the differential phase.")
    rhohv: NonEmptyStr | None = key(None, "This field holds the copolar correlation coefficient.")
    snr: NonEmptyStr | None = key(None, "This field holds the signal-to-noise ratio.")
    sqi: NonEmptyStr | None = key(None, "This field holds the signal quality index.")
    velocity: NonEmptyStr | None = key(None, "This field holds the Doppler velocity.")
    width: NonEmptyStr | None = key(None, "This field holds the spectrum width.")


class EnvironmentTable(Table):
    """This table says where precipitation is liquid, and when the radome counts as wet."""

    freezing_level_m: HeightM | Annotated[list[HeightM], Field(min_length=12, max_length=12)] | NonEmptyStr | None = (
        key(
            None,
            "This is the height of 0 °C above sea level. Give a number, twelve monthly values, the path of a CSV "
            "series, or the name of a temperature field. Without it, the level is measured from the melting layer.",
        )
    )
    max_gap_hours: float = key(
        36.0, "A row of the freezing level's series counts only if it is at most this far from the volume's time.", 0
    )

    melting_depth_m: float = key(
        600.0, "Sources that need pure rain stay this far below a freezing level that the profile gives.", 0, 5000
    )
    overhead_km: float = key(
        2.0,
        "The gates within this range show whether it rains on the radome. Rain all round, out to twice this "
        "range, counts too.",
        0.1,
        20,
    )
    wet_dbz: float = key(
        15.0, "The radome counts as wet if the median Z of the gates near the radar reaches this value.", -10, 60
    )

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        level = self.freezing_level_m
        if not isinstance(level, str):
            yield ("max_gap_hours",), "environment.freezing_level_m names no series"


class StoreTable(Table):
    """The store keeps the evidence of earlier volumes."""

    path: NonEmptyStr | None = key(
        None, "This SQLite file is made on first use. Without it, only the volume in hand is evidence."
    )


class PhaseTable(Table):
    """This table says how the differential phase is coded, and which gates count as weather. The coding is found
    from the data unless it is given.
    """

    system_deg: float | None = key(
        None, "This is the system phase, which the radar measures where the rain starts.", -360, 360
    )
    period_deg: Literal[180, 360] | None = key(None, "The measured phase folds after this many degrees.")
    sign: Literal[1, -1] | None = key(None, "Write -1 if the measured phase falls through rain.")
    min_rhohv: float = key(0.8, "A weather gate has at least this ρhv.", 0, 1)
    min_weak_rhohv: float = key(
        0.92, "A weather gate under 25 dBZ has at least this ρhv, unless it lies behind heavier rain.", 0, 1
    )
    min_snr_db: float = key(3.0, "A weather gate has at least this SNR, if the volume has an SNR field.")
    min_dbz: float = key(0.0, "A weather gate has at least this reflectivity.")
    max_step_deg: float = key(
        20.0, "In weather, the phase changes by less than this between most neighbouring gates.", 1, 90
    )

    min_phase_dbz: float = key(
        10.0, "The phase of a gate with less reflectivity than this is used only behind much rain."
    )


class InputTable(Table):
    """This table says which files `batch`, `watch` and `observe` take, and how they form volumes."""

    pattern: NonEmptyStr = key("*", "Of the files in a folder, only those whose names match this glob are taken.")
    join_parts: bool = key(
        False, "If this is true, files that each hold some sweeps or moments of a volume are joined."
    )
    max_wait_s: float = key(
        60.0,
        "After the latest part of a volume, `watch` waits this long for the parts that may still come. "
        "Without this key, it waits longer if the radar's own cycle needs that.",
        0,
        3600,
    )

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if not self.join_parts:
            yield ("max_wait_s",), "input.join_parts is false"


class OutputTable(Table):
    """This table says what the corrected volume holds."""

    format: Literal["cfradial", "odim"] = key(
        "cfradial", "The output is written in this format, whatever its name ends in."
    )
    odim_source: Annotated[str, Field(pattern=r"^[A-Z]+:[^,]+(,[A-Z]+:[^,]+)*$")] | None = key(
        None, "ODIM output that is made from another format gets this `what/source`, such as `NOD:fivan,WMO:02975`."
    )
    odim_version: Literal["2.3", "2.4"] = key(
        "2.4", "A new ODIM file has this version. Py-ART places the gates rightly only in version 2.3."
    )
    fields: Literal["replace", "add"] = key(
        "replace",
        "With `replace`, the corrected fields take the names of the measured ones. With `add`, they are added "
        "under new names.",
    )
    keep_raw: bool = key(True, "If this is true, `replace` keeps each measured field as `<name>_raw`.")

    kdp: bool = key(
        False, "If this is true, the attenuation step also writes the one-way KDP as `qc_kdp`, in degrees per km."
    )
    quality: bool = key(
        False, "Whether to write the standard errors of the corrections, and a quality index, at each gate."
    )

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if self.format != "odim":
            yield ("odim_source", "odim_version"), f'output.format is "{self.format}"'
        if self.fields == "add":
            yield ("keep_raw",), 'output.fields is "add", which always keeps the measured fields'
