"""Why a source has no evidence, in the words that its volumes gave."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qcstage.common.days import FIRST_DAY
from qcstage.estimation.history import History
from qcstage.estimation.remarks import NOTES
from qcstage.estimation.tally import EVIDENCE, NOTED, VOLUMES, Tally, tally_of
from qcstage.pipeline.source_notes import looks_at_volumes
from qcstage.registry import SOURCES
from qcstage.report.findings import NO_EVIDENCE, Check, Status
from qcstage.report.section import Section, of_volumes
from qcstage.sources.base import Source
from qcstage.sources.evidence import Estimate

# Design: `check` gives the reasons of this many days, since one day may have only just begun. Rarer ones are left out.
_RECENT_DAYS, _MOST_REASONS = 7, 3


def _reasons(history: History, source: Source[Any], tally: Tally, day: int) -> list[str]:
    """The most frequent first. Empty if the days have no volume."""
    if not (total := tally.counts[VOLUMES]):
        return []
    if SOURCES[source.name].derived:
        return [source.fault() or "the sources that it rests on have too few usable estimates"]
    if not looks_at_volumes(source):
        return [source.fault() or f"no {source.waits_for}"] * bool(source.waits_for)
    # After a change of the profile, what the volumes said may no longer hold.
    if outdated := history.at_end_of(day).why_no_evidence(source, day):
        return [outdated]
    notes = tally.messages(NOTES, source.name)
    if notes or tally.counts[EVIDENCE, source.name]:
        reasons = [
            f"{note.text.removesuffix(' in this volume')} ({of_volumes(note.n_volumes, total)})" for note in notes
        ]
        return reasons[:_MOST_REASONS]
    cause = "the profile had this source" if tally.counts[NOTED] else "qcstage kept the reasons"
    return [f"the volumes were observed before {cause}; run observe on them again"]


def _despite_evidence(history: History, source: Source[Any], tally: Tally, day: int) -> Iterator[str]:
    """Some volumes gave evidence, but it may be of another tower, or from before a reset."""
    if not tally.counts[EVIDENCE, source.name]:
        return
    if next(history.at_end_of(day).days_with_evidence(source, FIRST_DAY, day), None) is None:
        yield "its evidence is from before the last reset"
    elif source.labels()[1:]:
        yield f"no {source.waits_for}"


def with_reasons(history: History, checks: Sequence[Check], day: int) -> list[Check]:
    """The checks of sources that have no evidence, or only stale evidence, with the reasons of the latest volumes."""

    def explained(check: Check) -> Check:
        is_stale = check.status is Status.WARNING and check.message.startswith("stale")
        if check.test != "evidence" or not (is_stale or check.message == NO_EVIDENCE):
            return check
        days = range(day - _RECENT_DAYS + 1, day + 1)
        tally = history.remembered(("tally", days), lambda: tally_of(history, days))
        source = history.source(check.source)
        reasons = [*(() if is_stale else _despite_evidence(history, source, tally, day))]
        reasons += _reasons(history, source, tally, day)
        # An older store can't tell, and a stale source says enough without that.
        if not reasons or (is_stale and not tally.counts[NOTED]):
            return check
        return replace(check, message=check.message + ("; lately: " if is_stale else ": ") + "; ".join(reasons))

    return list(map(explained, checks))


def sources_without_estimate(
    history: History, tally: Tally, days: range, series: Mapping[tuple[str, str], Sequence[Estimate]]
) -> Iterator[Section]:
    """``series`` has the period's estimates, by label and quantity."""
    rows = []
    for name, source in history.sources.items() if tally.counts[VOLUMES] else ():
        n_with_evidence, wanted = tally.counts[EVIDENCE, name], source.gives or (source.main_quantity,)
        for label in source.labels():
            estimates = [estimate for quantity in wanted for estimate in series.get((label, quantity), ())]
            # A source of maps has no daily estimate, so its evidence is all that it can show.
            is_served = any(estimate.usable for estimate in estimates) or (n_with_evidence and not any(wanted))
            if is_served or (source.is_occasional and not estimates):
                continue
            # Of a day's quantities, the one with the most samples came nearest to being usable.
            latest = max(estimates, key=lambda estimate: (estimate.day, estimate.n), default=None)
            reasons = _reasons(history, source, tally, days[-1]) if not latest or tally.messages(NOTES, name) else []
            if not latest:
                reasons = [*_despite_evidence(history, source, tally, days[-1]), *reasons]
            elif latest.reason not in reasons:
                reasons.insert(0, f"the estimate of {latest.record()['date']} falls short: {latest.reason}")
            is_counted = n_with_evidence or tally.messages(NOTES, name)
            if reasons:
                count = of_volumes(n_with_evidence, tally.counts[VOLUMES]) if is_counted else ""
                rows.append((label, count, "\n".join(f"{reason}." for reason in reasons)))
    if rows:
        yield Section(
            "Why a source has no estimate",
            "These sources gave no usable estimate in this period.",
            table=(("source", "evidence from", "why"), *rows),
            wraps=True,
        )
