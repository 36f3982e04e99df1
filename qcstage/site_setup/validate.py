"""What a profile would do, with its files and with a volume. Nothing is kept."""

import tempfile
import time
from pathlib import Path

from qcstage.errors import FileError, ProfileError
from qcstage.io.readers.formats import OpenVolume
from qcstage.io.text.dates import format_time
from qcstage.io.text.flux import read_flux
from qcstage.io.text.series import read_series
from qcstage.pipeline import stages
from qcstage.pipeline.choosing import choose_plan, maps_in_store, stored_level, stored_maps
from qcstage.pipeline.files import write_output
from qcstage.pipeline.observing import observe
from qcstage.pipeline.provenance import require_measured_fields
from qcstage.profile import Profile
from qcstage.profile.model import idle_key_warnings
from qcstage.site_setup.draft import attenuation_warning
from qcstage.sources.base import VolumeContext, series_of, sources_of
from qcstage.volume.analysis import analyse
from qcstage.volume.facts import facts_of, settle_facts
from qcstage.volume.model import Site


def review_profile(profile: Profile) -> tuple[list[str], list[str]]:
    """Lines to show, and warnings. Raises ``ProfileError`` for all the series that can't be read."""
    lines = [
        f"site: {profile.site.name}",
        f"steps: {', '.join(profile.steps) or 'none'}",
        f"monitors: {', '.join(sources_of(profile)) or 'none'}",
    ]
    faults, warnings = [], idle_key_warnings(profile)
    for key, path, column in series_of(profile):
        try:
            series = read_series(profile.locate(path), column)
            span = f"{format_time(series.time_s[0])} to {format_time(series.time_s[-1])}"
            lines.append(f"{key}: {series.values.size} rows, {span}, mean {series.values.mean():.6g}")
            warnings += filter(None, [series.warning])
        except FileError as error:
            faults.append(f"{profile.origin.label}: {key}: {error}")
    if faults:
        raise ProfileError("\n".join(faults))
    terrain, its_warnings = _review_terrain(profile, None)
    lines, warnings = lines + terrain, warnings + its_warnings
    if (sun := profile.table("sun")) and sun.flux.file:
        try:
            days = sorted(read_flux(profile.locate(sun.flux.file)).rows)
            lines.append(f"sun.flux.file: {len(days)} days, {days[0]} to {days[-1]}")
        except FileError as error:
            warnings.append(f"{error}, or run qcstage flux")
    return lines, warnings


def _review_terrain(profile: Profile, site: Site | None) -> tuple[list[str], list[str]]:
    """The files are read even if the store has their map, unless they are gone. Raises ``ProfileError`` for a fault."""
    table = profile.table("blockage")
    if not (table and table.terrain and "terrain" in table.sources):
        return [], []
    from qcstage.steps.blockage.terrain import check_files, place_of, terrain_files, terrain_of

    place, count = place_of(profile, site), len(terrain_files(profile))
    if site and place_of(profile, None):
        return [], []
    if not count and "terrain" in maps_in_store(profile, VolumeContext(time.time(), facts_of(profile, {}), site=site)):
        return ["blockage.terrain: no file matches, so the map in the store serves"], []
    try:
        warnings = list(terrain_of(profile, place).warnings) if place else check_files(profile)
    except FileError as error:
        raise ProfileError(f"{profile.origin.label}: blockage.terrain: {error}") from error
    return [f"blockage.terrain: {count} files" + "; their place is checked with a volume" * (not place)], warnings


def review_volume(opened: OpenVolume, profile: Profile) -> tuple[list[str], list[str]]:
    """It goes all the way to a file, so that it fails wherever `apply` would."""
    volume = opened.volume
    stages.check_uncorrected(volume, stages.Options())
    require_measured_fields(volume)
    facts = settle_facts(volume, profile)
    _, terrain_warnings = _review_terrain(profile, facts.volume.site)
    analysis = analyse(facts, profile, stored_level(facts, profile))
    observation = observe(analysis, profile, stored_maps(facts, profile))
    plan = choose_plan(observation, profile, record=False)
    output = stages.carry_out(plan, analysis, profile, [], stages.Options())
    with tempfile.TemporaryDirectory(prefix="qcstage-") as folder:
        write_output(opened, output.correction, Path(folder, "trial"))
    provenance = output.provenance
    lines = [
        f"volume: {provenance['volume_time']}, {len(volume.sweeps)} sweeps, {analysis.radar.band or 'unknown'} band"
    ]
    lines += [f"field {role}: {name}" for role, name in analysis.fields.names.items()]
    lines += [f"field {role}: {analysis.fields.lack(role)}" for role in analysis.fields.absent]
    for name, source in sources_of(profile).items():
        count, obstacle = (
            sum(each.source == name for each in observation.evidence),
            observation.notes.get(name) or source.obstacle(analysis),
        )
        lines.append(f"source {name}: " + (obstacle or f"can run; {count} measurements in this volume"))
    for step in provenance["steps"]:
        if step["status"] == "skipped":
            lines.append(f"step {step['name']}: would be skipped: {step['reason']}")
        else:
            values = ", ".join(f"{name} {value}" for name, value in step["values"].items())
            lines.append(f"step {step['name']}: would run, from {step['source']}" + f": {values}" * bool(values))
            lines += [f"  passing over {each['source']}: {each['reason']}" for each in step["passed_over"]]
    warnings = [
        each for each in provenance["warnings"] if " skipped: " not in each and each not in idle_key_warnings(profile)
    ]
    warnings = [each for each in warnings if not each.startswith("blockage: ")] + terrain_warnings
    if twice := "attenuation" in profile.steps and attenuation_warning(analysis):
        warnings.append(twice)
    return lines, warnings
