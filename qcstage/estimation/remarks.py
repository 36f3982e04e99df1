"""What the store keeps of each volume for the report, besides its evidence: reasons, findings and warnings."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qcstage.sources.evidence import Evidence
from qcstage.volume.plan import StepRecord

PUBLISHED = "published"
"""Each output leaves a row under this source, with its steps and its warnings."""

NOTES, WARNINGS, FAULTS, RESULTS = "notes", "warnings", "faults", "steps"
"""In the data of such a row, or of a volume's receipt. A step has its findings, or the reason why it was skipped."""

# Design: these bound a volume's rows. The provenance has all warnings in full.
_MOST_WARNINGS, _MOST_LETTERS = 12, 600


def _shortened(text: str) -> str:
    # A file's name may hold bytes that are no UTF-8, and a page with them could not be written.
    text = text.encode(errors="backslashreplace").decode()
    return text if len(text) <= _MOST_LETTERS else text[: _MOST_LETTERS - 1] + "…"


def _kept_warnings(warnings: Iterable[str], names: Sequence[str]) -> list[str]:
    """Without the name of the volume's file in front, since a volume is the same under any name."""
    prefixes = [f"{name}: " for name in names]
    plain = (text.removeprefix(next(filter(text.startswith, prefixes), "")) for text in warnings)
    return list(dict.fromkeys(map(_shortened, plain)))[:_MOST_WARNINGS]


def of_observation(
    notes: Mapping[str, str], warnings: Sequence[str], faults: Sequence[str], label: str
) -> dict[str, Any]:
    """For the receipt. The note of a source that got evidence is empty."""
    return {
        NOTES: {name: _shortened(note) for name, note in notes.items()},
        WARNINGS: _kept_warnings(warnings, [label]),
    } | ({FAULTS: _kept_warnings(faults, [])} if faults else {})


def of_output(steps: Sequence[StepRecord], warnings: Sequence[str], paths: Sequence[str]) -> dict[str, Any]:
    """From its provenance. A skipped step is told once, and not among the warnings too."""

    def findings_of(step: StepRecord) -> dict[str, float]:
        return {
            name: value
            for name, value in step.get("findings", {}).items()
            if value is not None and (is_count(name) or (name.startswith("max_") and "stderr" not in name))
        }

    skips = tuple(f"{step['name']} skipped: " for step in steps)
    return {
        RESULTS: {
            step["name"]: _shortened(step["reason"]) if step["status"] == "skipped" else findings_of(step)
            for step in steps
        },
        WARNINGS: _kept_warnings((text for text in warnings if not text.startswith(skips)), paths),
    }


def is_count(finding: str) -> bool:
    """Whether it may be added up over volumes."""
    return "gates" in finding.split("_")


def published(time_s: float, remarks: dict[str, Any]) -> Evidence:
    return Evidence(time_s, "", remarks, PUBLISHED)
