"""What the published outputs hold, as the store keeps it for the report."""

from collections.abc import Sequence
from statistics import median
from typing import Any

from qcstage.estimation.history import History
from qcstage.registry import STEPS
from qcstage.sources.evidence import APPLIED, Evidence
from qcstage.steps.base import step_class
from qcstage.volume.plan import StepRecord

_METHODS = "methods"


def applied(time_s: float, steps: Sequence[StepRecord]) -> Evidence:
    """From the record of an output that is published."""
    done = [step for step in steps if step["status"] == "applied"]
    numbers = {step["name"]: number for step in done if (number := step_class(step["name"]).applied_number(step))}
    methods = {step["name"]: step["method"] for step in done if "method" in step and step["name"] in numbers}
    return Evidence(time_s, "", numbers | ({_METHODS: methods} if methods else {}), APPLIED)


def applied_on(history: History, day: int) -> dict[str, dict[str, Any]]:
    """By step: the day's median value, and its last value, source and method. Older stores lack the method."""

    def of_step(step: str, volumes: Sequence[dict[str, Any]]) -> dict[str, Any]:
        (source, last), method = volumes[-1][step], volumes[-1].get(_METHODS, {}).get(step)
        return {"median": median(data[step][1] for data in volumes), "source": source, "last": last, "method": method}

    def summarise() -> dict[str, dict[str, Any]]:
        rows = sorted(history.ledger.evidence(APPLIED, *span_s), key=lambda row: row.time_s)
        volumes = {step: [row.data for row in rows if step in row.data] for step in STEPS}
        return {step: of_step(step, volumes[step]) for step in STEPS if volumes[step]}

    span_s = history.calendar.start_s(day), history.calendar.start_s(day + 1)
    stamp = repr(history.ledger.census(APPLIED, *span_s))
    return history.ledger.cached(APPLIED, span_s, stamp, summarise)  # type: ignore[no-any-return]
