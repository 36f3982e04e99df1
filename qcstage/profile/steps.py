"""Tables that say which corrections run, and where their numbers come from."""

from datetime import time
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator

from qcstage.evidence import Calendar
from qcstage.profile.table import Limits, Moment, Sources, Table, Words, key, seconds_of

StepName = Literal["zdr_offset", "z_offset", "wet_radome", "attenuation"]
STEP_ORDER: tuple[StepName, ...] = get_args(StepName)

_SOURCES = "Tried in order; the first with a usable estimate wins."


def _time_of_day(value: Any) -> Any:
    if isinstance(value, str):
        return time.fromisoformat(value)
    return time(*divmod(round(60 * value), 60)) if type(value) in (int, float) and 0 <= value < 24 else value


class ApplyTable(Table):
    steps: list[StepName] | None = key(None, "They always run in one order. Default: each that has a table.")
    period: Literal["previous_day", "same_day"] = key(
        "previous_day", "The latest day whose estimate a volume may get. Without a store, the default is `same_day`."
    )
    max_age_days: int = key(14, "Older estimates are not applied.", 0, 36_500)
    day_starts_utc: Annotated[time, BeforeValidator(_time_of_day)] = key(
        time(0), "As `16:00:00`, or an hour. A day is named for the UTC date on which it starts."
    )

    @property
    def calendar(self) -> Calendar:
        start = self.day_starts_utc
        return Calendar(3600.0 * start.hour + 60 * start.minute + start.second)


class ResetTable(Table):
    """Hardware work. For later volumes, evidence from before it no longer counts."""

    time: Moment = key(..., "UTC unless it has a zone.")
    note: str = key("", "Shown in the report.")

    @property
    def time_s(self) -> float:
        return seconds_of(self.time)


class ZdrOffsetTable(Table):
    sources: Sources[Literal["birdbath", "sun", "light_rain", "dry_snow", "temperature", "blend", "static"]] = key(
        ["static"], _SOURCES
    )
    static_db: float | None = key(None, "The `static` source: measured minus true.", -10, 10)
    max_abs_db: float = key(5.0, "A larger estimate is implausible, and not usable.", 0)


class ZOffsetTable(Table):
    sources: Sources[
        Literal["pairing", "sun", "tower", "clutter", "self_consistency", "temperature", "blend", "static"]
    ] = key(["static"], _SOURCES)
    static_db: float | None = key(None, "The `static` source: measured minus true.", -40, 40)
    max_abs_db: float = key(12.0, "A larger estimate is implausible, and not usable.", 0)


class WetRadomeTable(Table):
    sources: Sources[Literal["pairing", "model"]] = key(["model"], _SOURCES)
    max_loss_db: float = key(10.0, "A larger loss is implausible, and not usable.", 0)
    scale: float = key(1.0, "Multiplies the model, which as printed gives three times its paper's figures.", 0, 10)
    gauge: Words | None = key(None, "A CSV series of the rain at the site, in mm/h. Default: from Z near the site.")
    max_gap_hours: float = key(1.0, "How far from the volume a row of that series may be.", 0)
    water_temperature_c: float = key(20.0, "Of the rain on the radome.", -10, 50)


class AttenuationTable(Table):
    method: Literal["linear", "zphi", "self_consistent"] = key("linear", "See [methods](methods.md).")
    sources: Sources[Literal["pairing", "static"]] = key(["static"], "Of α. " + _SOURCES)
    alpha_db_per_deg: float | None = key(None, "The `static` α. Default: S 0.02, C 0.08, X 0.26.", 0.001, 2)
    beta_db_per_deg: float | None = key(None, "Default: S 0.004, C 0.036, X 0.04.", 0, 0.5)
    alpha_limits_db_per_deg: Limits | None = key(
        None, "Of a fitted α. Default: S 0.01 to 0.04, C 0.04 to 0.16, X 0.14 to 0.40."
    )
    beta_limits_db_per_deg: Limits | None = key(
        None, "Of a fitted β. Default: S 0.001 to 0.012, C 0.005 to 0.12, X 0.01 to 0.12."
    )
    zphi_exponent: float = key(0.78, "The b of A = a Z^b.", 0.4, 1.2)
    min_fit_rise_deg: float = key(30.0, "The rise in phase that `self_consistent` needs for a fit.", 5, 180)
    max_pia_db: float = key(60.0, "Cap on the correction of Z.", 0, 100)
    max_pida_db: float = key(15.0, "Cap on the correction of ZDR.", 0, 50)
    gas_db_per_km: float = key(0.0, "One-way gas loss to add, if the signal processor doesn't.", 0, 0.1)
