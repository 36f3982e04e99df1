"""What happened to the volumes of some days, added up: their steps, their warnings, and what each source got."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from qcstage.estimation.history import History
from qcstage.estimation.remarks import FAULTS, NOTES, PUBLISHED, RESULTS, WARNINGS, is_count
from qcstage.registry import STEPS
from qcstage.sources.evidence import APPLIED, OBSERVED

Key = tuple[str, ...]

VOLUMES, OUTPUTS, DESCRIBED, NOTED = ("volumes",), ("outputs",), ("described",), ("noted",)
"""All volumes; those that were published; and the outputs and the receipts that have remarks, as older ones do not."""
CORRECTED, SKIPPED, NUMBER, FINDING, EVIDENCE = "corrected", "skipped", "number", "finding", "evidence"
"""Each starts a key that goes on with a step or a source. So does ``NOTES``. ``WARNINGS`` and ``FAULTS`` are keys."""

# Design: a day keeps this many kinds of message on each subject. Raise the version when a tally is made in another way.
_MOST_KINDS, _VERSION = 20, 1

# A word that is a number, a time, a path or a numbered file, with those that follow it in a list.
_VARYING = r"(?:[(±+−-]*\d\S*|\S*(?:[/\\]|\d{4})\S*)"
_VARYING_WORDS = re.compile(rf"(?<!\S){_VARYING}(?: {_VARYING})*")
# The sources' reasons follow these words. They differ from volume to volume, and are tallied by source.
_BEFORE_REASONS = "no measured one is usable"


class Message(NamedTuple):
    """One kind of message, in the words of its latest volume."""

    n_volumes: int
    first_s: float
    last_s: float
    text: str


@lru_cache(maxsize=256)
def kind_of(text: str) -> str:
    """Messages that differ only in their numbers, times and files are of one kind."""
    return _VARYING_WORDS.sub("#", text.partition(_BEFORE_REASONS)[0])


@dataclass
class Tally:
    counts: Counter[Key] = field(default_factory=Counter)
    ranges: dict[Key, tuple[float, float]] = field(default_factory=dict)
    _messages: defaultdict[Key, dict[str, Message]] = field(default_factory=lambda: defaultdict(dict))

    def messages(self, *subject: str) -> list[Message]:
        """The most frequent first."""
        return sorted(self._messages[subject].values(), key=lambda message: (-message.n_volumes, message.text))

    def _widen(self, key: Key, *values: float) -> None:
        values += self.ranges.get(key, ())
        self.ranges[key] = min(values), max(values)

    def _tell(self, subject: Key, message: Message) -> None:
        if known := self._messages[subject].get(kind := kind_of(message.text)):
            latest = max((known.last_s, known.text), (message.last_s, message.text))
            message = Message(known.n_volumes + message.n_volumes, min(known.first_s, message.first_s), *latest)
        self._messages[subject][kind] = message

    def add_volume(self, time_s: float, rows: dict[str, dict[str, Any]]) -> None:
        """``rows`` has the data of the volume's rows, by the name that they are stored under."""
        receipt, output = rows.get(OBSERVED, {}), rows.get(PUBLISHED, {})
        numbers = {step: number for step, number in rows.get(APPLIED, {}).items() if step in STEPS}
        self.counts.update([VOLUMES] + [OUTPUTS] * (APPLIED in rows) + [DESCRIBED] * bool(output))
        self.counts[NOTED] += NOTES in receipt
        for step, (source, number) in numbers.items():
            self.counts[NUMBER, step, source] += 1
            self._widen((NUMBER, step, source), number)
        for step, result in output.get(RESULTS, {step: {} for step in numbers}).items():
            if isinstance(result, str):
                self._tell((SKIPPED, step), Message(1, time_s, time_s, result))
            else:
                self._add_step(step, result)
        for source, note in receipt.get(NOTES, {}).items():
            if note:
                self._tell((NOTES, source), Message(1, time_s, time_s, note))
            else:
                self.counts[EVIDENCE, source] += 1
        for text in receipt.get(FAULTS, ()):
            self._tell((FAULTS,), Message(1, time_s, time_s, text))
        # An output's warnings hold those of the observation.
        for text in {kind_of(text): text for text in (output or receipt).get(WARNINGS, ())}.values():
            self._tell((WARNINGS,), Message(1, time_s, time_s, text))

    def _add_step(self, step: str, findings: dict[str, float]) -> None:
        self.counts[CORRECTED, step] += 1
        for name, value in findings.items():
            if is_count(name):
                self.counts[FINDING, step, name] += round(value)
            else:
                self._widen((FINDING, step, name), value)

    def as_json(self) -> dict[str, list[Any]]:
        return {
            "counts": list(self.counts.items()),
            "ranges": list(self.ranges.items()),
            "messages": [(subject, self.messages(*subject)[:_MOST_KINDS]) for subject in self._messages],
        }

    def add_json(self, other: dict[str, list[Any]]) -> None:
        self.counts.update({tuple(key): count for key, count in other["counts"]})
        for key, values in other["ranges"]:
            self._widen(tuple(key), *values)
        for subject, messages in other["messages"]:
            for message in messages:
                self._tell(tuple(subject), Message(*message))


def tally_of(history: History, days: Iterable[int]) -> Tally:
    """The store keeps each day's, so the rows of a finished day are read only once."""
    tally = Tally()
    for day in days:
        if of_day := _tally_of_day(history, day):
            tally.add_json(of_day)
    return tally


def _tally_of_day(history: History, day: int) -> Any:
    ledger, names = history.ledger, (OBSERVED, APPLIED, PUBLISHED)
    span_s = history.calendar.start_s(day), history.calendar.start_s(day + 1)

    def make() -> dict[str, list[Any]]:
        tally, volumes = Tally(), defaultdict[float, dict[str, Any]](dict)
        # Of a volume that was observed under several profiles, the latest receipt counts.
        for row in (row for name in names for row in ledger.evidence(name, *span_s)):
            volumes[row.time_s][row.source] = row.data
        for time_s in sorted(volumes):
            tally.add_volume(time_s, volumes[time_s])
        return tally.as_json()

    census = [sorted(filter(None, ledger.census(name, *span_s).values())) for name in names]
    return any(census) and ledger.cached("tally", span_s, f"{_VERSION} {census}", make)
