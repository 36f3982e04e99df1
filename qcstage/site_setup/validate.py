"""What a profile would do, with its files and with a volume. Nothing is kept."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

from qcstage.errors import FileError, NoEvidenceError, ProfileError
from qcstage.estimation.history import history_of
from qcstage.estimation.ledger import open_ledger
from qcstage.estimation.store import StoreUnavailableError
from qcstage.io.readers.formats import OpenVolume
from qcstage.io.text.dates import format_time
from qcstage.io.text.flux import read_flux
from qcstage.io.text.series import read_series
from qcstage.pipeline.files import to_file
from qcstage.pipeline.routes import Options, StoreRoute
from qcstage.pipeline.stages import run_stages
from qcstage.profile import Profile
from qcstage.profile.model import idle_key_warnings
from qcstage.site_setup.draft import attenuation_warning
from qcstage.sources.base import series_of, sources_of
from qcstage.sources.sun.settings import SunTable
from qcstage.steps.blockage.maps import BlockageTable, Place, place_of
from qcstage.volume.model import Site

if TYPE_CHECKING:
    from qcstage.sources.blockage.horizon import SiteHorizon
    from qcstage.sources.blockage.terrain import Terrain


def review_profile(profile: Profile) -> tuple[list[str], list[str]]:
    """Lines to show, and warnings. Raises ``ProfileError`` for all the series that can't be read."""
    lines = [
        f"site: {profile.site.name}",
        f"steps: {', '.join(profile.steps) or 'none'}",
        f"monitors: {', '.join(name for name in sources_of(profile) if name != 'terrain') or 'none'}",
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
    if (sun := profile.table(SunTable)) and sun.flux.file:
        try:
            days = sorted(read_flux(profile.locate(sun.flux.file)).rows)
            lines.append(f"sun.flux.file: {len(days)} days, {days[0]} to {days[-1]}")
        except FileError as error:
            warnings.append(f"{error}, or run qcstage flux")
    return lines, warnings


def _review_terrain(profile: Profile, site: Site | None) -> tuple[list[str], list[str]]:
    """The files are read even if the store has their map, unless they are gone. Raises ``ProfileError`` for a fault."""
    table = profile.table(BlockageTable)
    if not (table and table.terrain and "terrain" in table.sources):
        return [], []
    from qcstage.sources.blockage.terrain import check_files, site_horizon, terrain_files

    place, count = place_of(profile, site), len(terrain_files(profile))
    if site and place_of(profile, None):
        return [], []
    try:
        if not count and (stored := _stored_horizon(profile, place)):
            summary, notes, warnings = "no file matches, so the map in the store serves", stored.notes, stored.warnings
        elif place:
            horizon = site_horizon(profile, place)
            summary, notes, warnings = f"{count} files", horizon.notes, horizon.warnings
        else:
            summary, (notes, warnings) = f"{count} files; their place is checked with a volume", check_files(profile)
    except FileError as error:
        raise ProfileError(f"{profile.origin.label}: blockage.terrain: {error}") from error
    return [f"blockage.terrain: {line}" for line in (summary, *notes)], list(warnings)


def _stored_horizon(profile: Profile, place: Place | None) -> "SiteHorizon | None":
    with suppress(StoreUnavailableError, NoEvidenceError), open_ledger(profile, writable=False) as ledger:
        history = history_of(profile, ledger)
        return cast("Terrain", history.source("terrain")).horizon(history, place)
    return None


def review_volume(opened: OpenVolume, profile: Profile) -> tuple[list[str], list[str]]:
    """It goes all the way to a file, so that it fails wherever `apply` would."""
    volume, route = opened.volume, StoreRoute(profile, Options(record=False))
    with tempfile.TemporaryDirectory(prefix="qcstage-") as folder:
        run = run_stages(volume, route, to_file(opened, Path(folder, "trial"), profile))
    analysis, observation, provenance = run.analysis, run.observation, run.provenance
    assert observation
    _, terrain_warnings = _review_terrain(profile, analysis.volume.site)
    lines = [
        f"volume: {provenance['volume_time']}, {len(volume.sweeps)} sweeps, {analysis.radar.band or 'unknown'} band"
    ]
    lines += [f"field {role}: {name}" for role, name in analysis.fields.names.items()]
    lines += [
        f"field {role}: {analysis.fields.lack(role)}" for role in (*analysis.fields.absent, *analysis.fields.unused)
    ]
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
