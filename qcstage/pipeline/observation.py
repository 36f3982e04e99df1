"""The stage that observes: each source's evidence from one volume, with the settings that it rests on."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from qcstage.common.days import is_believable
from qcstage.errors import FileError, NoEvidenceError, QcstageError, SourceFaultError, explained
from qcstage.estimation.choice import map_steps
from qcstage.estimation.remarks import of_observation
from qcstage.io.text.dates import format_time
from qcstage.io.text.series import read_series
from qcstage.pipeline.source_notes import looks_at_volumes, why_nothing
from qcstage.profile import Profile
from qcstage.sources.base import GivesMap, Source, VolumeContext, series_of, sources_of
from qcstage.sources.evidence import OBSERVED, Evidence
from qcstage.steps.base import step_class
from qcstage.volume.analysis import Analysis
from qcstage.volume.assumptions import FREEZING, assumptions_of, field_settings, series_level
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.plan import Offsets


@dataclass(frozen=True)
class Observation:
    """Small enough to send from a worker to the process that has the store."""

    context: VolumeContext
    evidence: list[Evidence]
    notes: Mapping[str, str]
    """By source, why the volume gave it nothing."""
    warnings: list[str]
    offsets: Offsets
    """Those that the analysis took out."""
    freezing: FreezingLevel | None = None
    """None if the profile neither needs one nor gives one."""
    used_freezing_level: bool = False
    """Whether any evidence rests on it."""
    receipt: Evidence | None = None
    """Says that the volume was observed, and under which assumptions."""

    @property
    def records(self) -> list[Evidence]:
        """All that goes into the store."""
        return [*self.evidence, self.receipt] if self.receipt else self.evidence


def observe(analysis: Analysis, profile: Profile) -> Observation:
    time_s, level = analysis.volume.start_s, analysis.freezing
    context = VolumeContext.of(analysis, analysis.overhead_dbz)
    freezing = level if profile.needs_freezing_level or profile.environment.freezing_level_m is not None else None
    warnings, offsets = [*analysis.warnings, *_series_warnings(profile)], analysis.prior.offsets
    if not is_believable(time_s):
        warnings.append(
            f"the volume's time, {format_time(time_s)}, can't be right, so it is no evidence; check the radar's clock"
        )
        wrong = dict.fromkeys(sources_of(profile), "the volume's time can't be right")
        return Observation(context, [], wrong, warnings, offsets, freezing)
    evidence, notes, assumptions, used_freezing_level = list[Evidence](), {}, {}, False
    told = dict[str, str]()
    for name, source, seen, rows, reason in _of_sources(analysis, profile):
        if reason:
            notes[name] = str(reason)
            warnings += [f"{name}: {reason}"] * isinstance(reason, SourceFaultError)
        settings = field_settings(*source.needs)
        if not analysis.fields.lack(*source.needs):
            settings |= source.settings_used(seen, rows)
        if looks_at_volumes(source):
            told[name] = "" if rows else notes.get(name) or why_nothing(source, seen, settings)
        if settings or rows:
            assumptions[name] = assumptions_of(settings, analysis, profile)
            extra = series_level(level, profile) if FREEZING in settings else {}
            text = json.dumps(assumptions[name])
            evidence += [replace(each, data=each.data | extra, source=name, settings=text) for each in rows]
            used_freezing_level |= FREEZING in settings and bool(rows)
    data = ({} if offsets == Offsets() else asdict(offsets)) | of_observation(
        told, warnings, analysis.faults, analysis.volume.label
    )
    receipt = Evidence(time_s, "", data, OBSERVED, json.dumps(assumptions))
    return Observation(context, evidence, notes, warnings, offsets, freezing, used_freezing_level, receipt)


def for_sources(analysis: Analysis, profile: Profile, maps: Mapping[str, Any]) -> Analysis:
    """The volume without the losses that the site's maps show."""
    for step in map_steps(profile):
        analysis = step_class(step).for_sources(analysis, profile, maps)
    return analysis


def _of_sources(
    analysis: Analysis, profile: Profile
) -> Iterator[tuple[str, Source[Any], Analysis, list[Evidence], NoEvidenceError | None]]:
    """Maps are learned from the volume with its losses in it. The other sources get it without the known losses.

    They go by the maps of the days before, so that the order of a day's volumes can't matter. Until there is one, the
    volume's own evidence serves under `same_day`.
    """
    sources, maps = sources_of(profile), dict(analysis.prior.maps)
    others = {name: source for name, source in sources.items() if not isinstance(source, GivesMap)}
    for name, source in sources.items():
        if isinstance(source, GivesMap):
            evidence, reason = _evidence_of(source, analysis)
            yield name, source, analysis, evidence, reason
            if others and evidence and name not in maps and profile.apply.period == "same_day":
                maps |= source.from_own_evidence(evidence)
    if others:
        analysis = for_sources(analysis, profile, maps)
    for name, source in others.items():
        yield name, source, analysis, *_evidence_of(source, analysis)


def _evidence_of(source: Source[Any], analysis: Analysis) -> tuple[list[Evidence], NoEvidenceError | None]:
    rows: list[Evidence] = []
    if reason := analysis.why_no_evidence or analysis.fields.lack(*source.needs):
        return rows, NoEvidenceError(reason)
    try:
        rows.extend(source.observe(analysis))
    except NoEvidenceError as lack:
        return rows, lack
    except (QcstageError, MemoryError):
        raise
    except Exception as error:
        # A fault of ours in one source must not cost the product.
        return [], SourceFaultError(str(explained(error)))
    return rows, None


def _series_warnings(profile: Profile) -> Iterator[str]:
    for _, path, column in series_of(profile):
        # A series that can't be read is reported by whatever needs it.
        with suppress(FileError):
            yield from filter(None, [read_series(profile.locate(path), column).warning])
