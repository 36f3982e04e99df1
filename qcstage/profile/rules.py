"""Tables that say which estimate is applied, and when `check` raises an alarm."""

from datetime import time
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from qcstage.common.days import Calendar
from qcstage.profile.table import StepName, Table, Timestamp, key, seconds_of


def _time_of_day(value: Any) -> Any:
    if isinstance(value, str):
        return time.fromisoformat(value)
    return time(*divmod(round(60 * value), 60)) if type(value) in (int, float) and 0 <= value < 24 else value


class ApplyTable(Table):
    """This table says which steps run, and which estimates they may get."""

    steps: list[StepName] | None = key(
        None, "These steps run, always in the same order. By default, each step that has a table runs."
    )
    period: Literal["previous_day", "same_day"] = key(
        "previous_day",
        "This is the latest day whose estimate a volume may get. Without a store, the default is `same_day`.",
    )
    max_age_days: int = key(14, "An estimate that is older than this is not applied.", 0, 36_500)
    day_starts_utc: Annotated[time, BeforeValidator(_time_of_day)] = key(
        time(0),
        "A day starts at this time, which is written as `16:00:00` or as an hour. The day is named for the UTC "
        "date on which it starts.",
    )

    @property
    def calendar(self) -> Calendar:
        start = self.day_starts_utc
        return Calendar(3600.0 * start.hour + 60 * start.minute + start.second)


class ResetTable(Table):
    """A reset marks work on the hardware. For later volumes, evidence from before it no longer counts."""

    time: Timestamp = key(..., "The work ended at this time, which is UTC unless it names a zone.")
    note: str = key("", "The report shows this note.")

    @property
    def time_s(self) -> float:
        return seconds_of(self.time)


class CheckTable(Table):
    """These are the limits of `qcstage check`. A value beyond a limit is a warning, and a value beyond twice the
    limit is critical.
    """

    max_zdr_offset_db: float = key(1.0, "The ZDR offset may be this large, with either sign.", 0)
    max_z_offset_db: float = key(2.0, "The Z offset may be this large, with either sign.", 0)
    max_pointing_deg: float = key(
        0.25, "The pointing offset in azimuth or in elevation may be this large, with either sign.", 0
    )
    zdr_jump_db: float = key(0.18, "The ZDR offset may differ by this much from the median of the days before.", 0)
    z_jump_db: float = key(1.2, "The Z offset may differ by this much from the median of the days before.", 0)
    pointing_jump_deg: float = key(
        0.17, "A pointing offset may differ by this much from the median of the days before.", 0
    )
    zdr_disagreement_db: float = key(0.3, "Two sources that `zdr_offset` lists may differ by this much.", 0)
    z_disagreement_db: float = key(2.5, "Two sources that `z_offset` lists may differ by this much.", 0)
