"""The stage that observes: each source's evidence from one volume, with the settings that it rests on."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from qcstage.common.days import is_believable
from qcstage.errors import FileError, NoEvidenceError, QcstageError, SourceFaultError, explained
from qcstage.io.text.dates import format_time
from qcstage.io.text.series import read_series
from qcstage.profile import Profile
from qcstage.sources.base import Source, VolumeContext, series_of, sources_of
from qcstage.sources.evidence import OBSERVED, Evidence
from qcstage.volume.analysis import Analysis
from qcstage.volume.assumptions import FREEZING, SERIES_LEVEL, assumptions_of, field_settings
from qcstage.volume.freezing import FreezingLevel


@dataclass(frozen=True)
class Observation:
    """Small enough to send from a worker to the process that has the store."""

    context: VolumeContext
    evidence: list[Evidence]
    notes: Mapping[str, str]
    """By source, why the volume gave it nothing."""
    warnings: list[str]
    freezing: FreezingLevel | None = None
    """None if nothing in the profile needs it."""
    used_freezing_level: bool = False
    """Whether any evidence rests on it."""
    receipt: Evidence | None = None
    """Says that the volume was observed, and under which assumptions."""

    @property
    def records(self) -> list[Evidence]:
        """All that goes into the store."""
        return [*self.evidence, self.receipt] if self.receipt else self.evidence


def observe(analysis: Analysis, profile: Profile, maps: Mapping[str, Any] | None = None) -> Observation:
    """``maps`` holds the blockage that was known before the volume's own day."""
    time_s, level = analysis.volume.start_s, analysis.freezing
    context = VolumeContext(
        time_s, analysis.radar, analysis.overhead_dbz, analysis.volume.site, analysis.volume.angles_deg
    )
    freezing, warnings = (
        level if profile.needs_freezing_level else None,
        [*analysis.warnings, *_series_warnings(profile)],
    )
    if not is_believable(time_s):
        warnings.append(
            f"the volume's time, {format_time(time_s)}, can't be right, so it is no evidence; check the radar's clock"
        )
        wrong = dict.fromkeys(sources_of(profile), "the volume's time can't be right")
        return Observation(context, [], wrong, warnings, freezing)
    is_series = level.source == "profile" and not level.field and isinstance(profile.environment.freezing_level_m, str)
    evidence, notes, assumptions, used_freezing_level = list[Evidence](), {}, {}, False
    for name, source, found, reason in _of_sources(analysis, profile, maps or {}):
        if reason:
            notes[name] = str(reason)
            warnings += [f"{name}: {reason}"] * isinstance(reason, SourceFaultError)
        settings = field_settings(*source.needs)
        if not analysis.fields.lack(*source.needs):
            settings |= source.settings_used(analysis, found)
        if settings or found:
            assumptions[name] = assumptions_of(settings, analysis, profile)
            extra = {SERIES_LEVEL: level.level_m} if is_series and FREEZING in settings else {}
            text = json.dumps(assumptions[name])
            evidence += [replace(each, data=each.data | extra, source=name, settings=text) for each in found]
            used_freezing_level |= FREEZING in settings and bool(found)
    receipt = Evidence(time_s, "", {}, OBSERVED, json.dumps(assumptions))
    return Observation(context, evidence, notes, warnings, freezing, used_freezing_level, receipt)


def _of_sources(
    analysis: Analysis, profile: Profile, maps: Mapping[str, Any]
) -> Iterator[tuple[str, Source[Any], list[Evidence], NoEvidenceError | None]]:
    """Blockage is learned from the volume as it was measured. The other sources get it without the known blockage."""
    sources, own = sources_of(profile), list[Evidence]()
    if learning := sources.pop("learned", None):
        own, reason = _evidence_of(learning, analysis)
        yield "learned", learning, own, reason
    if profile.table("blockage") and sources:
        from qcstage.sources.blockage.learned import without_blockage

        analysis = without_blockage(analysis, profile, maps, own)
    for name, source in sources.items():
        yield name, source, *_evidence_of(source, analysis)


def _evidence_of(source: Source[Any], analysis: Analysis) -> tuple[list[Evidence], NoEvidenceError | None]:
    found: list[Evidence] = []
    if lack := analysis.fields.lack(*source.needs):
        return found, NoEvidenceError(lack)
    try:
        found.extend(source.observe(analysis))
    except NoEvidenceError as reason:
        return found, reason
    except (QcstageError, MemoryError):
        raise
    except Exception as error:
        # A fault of ours in one source must not cost the product.
        return [], SourceFaultError(str(explained(error)))
    return found, None


def _series_warnings(profile: Profile) -> Iterator[str]:
    for _, path, column in series_of(profile):
        # A series that can't be read is reported by whatever needs it.
        with suppress(FileError):
            yield from filter(None, [read_series(profile.locate(path), column).warning])
