"""Tables that say which estimate is applied, and when `check` raises an alarm."""

from datetime import datetime, time
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from qcstage.common.days import DAY_S, Calendar
from qcstage.profile.table import OneOf, StepName, Table, Timestamp, key, seconds_of
from qcstage.registry import SOURCES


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

    confirm_jumps: bool = key(
        False,
        "If this is true, a jump of an offset is held back until a second source or a second day confirms it, or a "
        "reset declares it. The limits of a jump are those of `[check]`.",
    )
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


class RejectionTable(Table):
    """A rejection rules out the evidence of a period.

    It stays in the store, and counts again if the table is removed.
    """

    source: (
        Annotated[
            str,
            OneOf(
                *(name for name, entry in SOURCES.items() if not entry.derived and name != "model"),
                "tower:",
                "external:",
            ),
        ]
        | None
    ) = key(None, "Only this source's evidence is ruled out. Leave it out for all sources.")
    start: Timestamp = key(..., "The period starts at this time, which is UTC unless it names a zone.")
    end: Timestamp = key(..., "The period ends just before this time. A date without a time includes that whole day.")
    note: str = key("", "This note says why. Estimates and the report show it.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.span_s[0] >= self.span_s[1]:
            raise ValueError("end is not after start")
        return self

    @property
    def span_s(self) -> tuple[float, float]:
        return seconds_of(self.start), seconds_of(self.end) + (0 if isinstance(self.end, datetime) else DAY_S)

    def overlaps(self, start_s: float, end_s: float) -> bool:
        return self.span_s[0] < end_s and start_s < self.span_s[1]

    def names(self, label: str) -> bool:
        return self.source in (None, label, label.partition(":")[0])

    @property
    def reason(self) -> str:
        return "rejected in the profile" + (f": {self.note}" if self.note else "")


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

    max_silence_hours: float | None = key(
        None,
        "The last volume may be this old, by the host's clock or at the end of `--date`. Without this key, only "
        "`--date` tests it, and warns after 48 hours.",
        0.01,
    )
