"""What the steps did to the volumes of a period, and what those volumes warned of."""

from collections.abc import Iterator

from qcstage.common.days import date_of
from qcstage.estimation.remarks import WARNINGS
from qcstage.estimation.tally import CORRECTED, DESCRIBED, FINDING, NUMBER, OUTPUTS, SKIPPED, VOLUMES, Message, Tally
from qcstage.io.text.dates import format_time
from qcstage.registry import STATIC, STEPS
from qcstage.report.section import Section, of_volumes, volumes
from qcstage.steps.base import step_class
from qcstage.volume.plan import OFFSET_STEPS

# Design: rarer kinds of warning, and rarer reasons for a skipped step, would fill the page.
_MOST_WARNINGS, _MOST_REASONS = 20, 3

_LARGEST = {
    "max_pia_db": "The largest loss added to Z was {:.1f} dB.",
    "max_pida_db": "The largest loss added to ZDR was {:.2f} dB.",
    "max_correction_db": "The largest loss added to Z was {:.1f} dB.",
    "max_zdr_bias_db": "The largest bias taken off ZDR was {:.2f} dB.",
}
_NUMBERS = dict.fromkeys(OFFSET_STEPS, "The offset taken out") | {"wet_radome": "The loss added to Z"}


def corrections(tally: Tally, days: range) -> Iterator[Section]:
    if not (n_outputs := tally.counts[OUTPUTS]):
        return
    caption = f"qcstage wrote {volumes(n_outputs)} of {_period(days)}."
    if n_others := tally.counts[VOLUMES] - n_outputs:
        caption += f" It observed {n_others} more without writing an output."
    if n_older := n_outputs - tally.counts[DESCRIBED]:
        caption += (
            f" An earlier release wrote {n_older} of the outputs, and kept only their offsets and ratios. "
            "Run batch on those volumes again to see the rest."
        )
    rows = []
    for step in STEPS:
        n_corrected, skips = tally.counts[CORRECTED, step], tally.messages(SKIPPED, step)
        lines = [*_numbers(tally, step), *_findings(tally, step), *_removed(tally, step)]
        lines += (f"It was skipped for {volumes(skip.n_volumes)}: {skip.text}." for skip in skips[:_MOST_REASONS])
        if n_rarer := sum(skip.n_volumes for skip in skips[_MOST_REASONS:]):
            lines.append(f"It was skipped for {volumes(n_rarer)} for other reasons.")
        if n_corrected or skips:
            rows.append((step, of_volumes(n_corrected, n_outputs), "\n".join(lines)))
    table = (("step", "applied to", "what it did"), *rows) if rows else ()
    caption += " No step is recorded for them." * (not rows)
    yield Section("What was corrected and removed", caption, table=table, wraps=True)


def _period(days: range) -> str:
    return f"the days from {date_of(days[0])} to {date_of(days[-1])}" if len(days) > 1 else str(date_of(days[0]))


def _numbers(tally: Tally, step: str) -> Iterator[str]:
    """The numbers that a step applied, by their source."""
    for key in sorted(key for key in tally.ranges if key[:2] == (NUMBER, step)):
        kind, source, count = step_class(step), key[2], volumes(tally.counts[key])
        if step in OFFSET_STEPS and source == STATIC and not any(tally.ranges[key]):
            yield f"Nothing was changed in {count}, because no offset was measured and static_db is 0."
        else:
            size = " to ".join(dict.fromkeys(map(kind.value_format.format, tally.ranges[key])))
            origin = "the profile or its defaults" if source == STATIC else source.replace("this volume", "each volume")
            yield f"{_NUMBERS.get(step, kind.title)} was {size} in {count}, from {origin}."


def _findings(tally: Tally, step: str) -> Iterator[str]:
    for name, sentence in _LARGEST.items():
        if (span_db := tally.ranges.get((FINDING, step, name))) and (span_db[1] or "zdr" not in name):
            yield sentence.format(span_db[1])
    if n_blocked := tally.counts[FINDING, step, "gates_blocked"]:
        yield f"{n_blocked:,} gates with an echo lost too much to be corrected, and are flagged as blocked."


def _removed(tally: Tally, step: str) -> Iterator[str]:
    gates = {key[2].removesuffix("_gates"): n for key, n in tally.counts.items() if key[:2] == (FINDING, step)}
    if "censored" not in gates:
        return
    n_echo, n_removed = gates.pop("echo"), gates.pop("censored")
    if not n_removed:
        yield "It removed nothing."
        return
    gates["blocked"] = gates.get("blocked", 0) + max(n_removed - sum(gates.values()), 0)
    kinds = sorted(filter(gates.get, gates), key=lambda kind: -gates[kind])
    shares = ", ".join(f"{_percent(gates[kind] / n_echo)} as {kind.replace('_', ' ')}" for kind in kinds)
    yield f"It removed {_percent(n_removed / n_echo)} of the gates with an echo: {shares}."


def _percent(share: float) -> str:
    return "under 0.1 %" if share < 0.001 else f"{100 * share:.1f} %"


def warnings(tally: Tally) -> Iterator[Section]:
    if not (messages := tally.messages(WARNINGS)):
        return
    caption = (
        "Warnings that differ only in their numbers count as one, and are shown in the words of the latest volume."
    )
    if rarer := messages[_MOST_WARNINGS:]:
        caption += f" {len(rarer)} rarer kinds are left out. Each output's provenance has all its warnings."
    rows = (
        (of_volumes(message.n_volumes, tally.counts[VOLUMES]), _when(message), f"{message.text}.")
        for message in messages[:_MOST_WARNINGS]
    )
    yield Section("Warnings of the volumes", caption, table=(("given by", "when (UTC)", "warning"), *rows), wraps=True)


def _when(message: Message) -> str:
    times = (format_time(time_s)[:16].replace("T", " ") for time_s in (message.first_s, message.last_s))
    return " to\n".join(dict.fromkeys(times))
