"""The source `terrain`: a site's horizon, which the store keeps for as long as the profile's files stay as they are."""

import glob
from dataclasses import asdict, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any

from qcstage.common.quantities import POINTING
from qcstage.errors import FileError, NoEvidenceError, SourceFaultError
from qcstage.io.readers.terrain import UnreadableTerrainError, read_ground, tile_middles_deg
from qcstage.io.readers.terrain_downloads import has_terrain_suffix
from qcstage.io.text.plain import version_of
from qcstage.profile import Profile
from qcstage.sources.base import MAP, GivesMap, Past, Source, VolumeContext
from qcstage.sources.blockage.horizon import SiteHorizon, check_view, notes_of, worked_out
from qcstage.sources.blockage.signs import LOSS_BELOW_DEG
from qcstage.sources.evidence import Estimate
from qcstage.steps.blockage.maps import HIGHEST_HORIZON, BlockageTable, Place, place_of, unpacked_horizon
from qcstage.volume.analysis import Analysis

_NOT_SET = "blockage.terrain is not set"

# The pointing offsets are the median of the sun's latest days.
# Judgement: a week withstands a bad day, and soon follows an antenna that was adjusted.
_POINTING_DAYS = 7

# Design: raise the first when a horizon is packed in another way, which loses the stored ones. Raise the second when
# it is worked out in another way: a stored one is then made again, or serves on if its files are gone.
_PACKING_VERSION, _METHOD_VERSION = 1, 2

LOW_ANGLES = "low angles"
"""Under this name, the store keeps the elevations at which the report draws the terrain's loss."""


class Terrain(Source[BlockageTable], GivesMap):
    name = "terrain"
    title = "the terrain"
    table_type = BlockageTable

    def obstacle(self, analysis: Analysis) -> str | None:
        return None if self.table.terrain else _NOT_SET

    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        kept_deg, place = past.kept(LOW_ANGLES, "") or [], place_of(self.profile, context.site)
        if new_deg := {round(angle, 1) for angle in context.angles_deg if angle < LOSS_BELOW_DEG} - set(kept_deg):
            past.keep(LOW_ANGLES, "", sorted({*new_deg, *kept_deg}))
        try:
            horizon = past.remembered((self.name, place), lambda: self.horizon(past, place))
        except FileError as error:
            # Its other subclasses are faults of the store.
            if type(error) not in (FileError, UnreadableTerrainError):
                raise
            raise SourceFaultError(str(error)) from error
        pointing = {"pointing_deg": self._pointing_deg(past, past.last_day_for(context))}
        maps = {self.name: horizon.packed} | ({HIGHEST_HORIZON: horizon.highest} if horizon.highest else {})
        details = pointing | {MAP: maps | pointing}
        return Estimate(quantity, None, details=details, warning="; ".join(horizon.warnings) or None)

    def horizon(self, past: Past, place: Place | None) -> SiteHorizon:
        """The stored one serves until a file is added, changed or deleted, and when all files are gone."""
        if not self.table.terrain:
            raise NoEvidenceError(_NOT_SET)
        stamp = repr((_PACKING_VERSION, self.table.terrain))
        kept, files = past.kept(self.name, stamp), sorted(terrain_files(self.profile).values())
        if kept and place in (None, tuple(kept["place"])):
            place = tuple(kept["place"])
            if not files or (_is_current(kept) and files == kept["files"]):
                return _stored(kept)
        else:
            kept = None
        if place is None:
            raise NoEvidenceError(
                "the radar's position is unknown; set site.latitude, site.longitude and site.altitude_m"
            )
        try:
            horizon = site_horizon(self.profile, place)
        except FileError as error:
            if not kept:
                raise
            if not _outlasts(kept, files, error):
                past.keep(self.name, stamp, {})
                raise
            horizon, warning = _stored(kept), f"the terrain's stored map is used, because its files fail: {error}"
            return replace(horizon, warnings=[warning, *horizon.warnings])
        found = asdict(horizon)
        found["horizon"] = found.pop("packed")
        past.keep(self.name, stamp, found | {"place": place, "files": files, "method": _METHOD_VERSION})
        return horizon

    def _pointing_deg(self, past: Past, last_day: int) -> list[float]:
        """The sun's, since a tenth of a degree moves a half blocked beam by about 1 dB."""
        if not past.runs("sun"):
            return [0.0, 0.0]
        first_day = last_day - self.profile.apply.max_age_days
        series = (islice(past.usable_series("sun", axis, first_day, last_day), _POINTING_DAYS) for axis in POINTING)
        return [round(median([day.number for day in days] or [0.0]), 2) for days in series]


def _is_current(kept: dict[str, Any]) -> bool:
    return kept.get("method") == _METHOD_VERSION


def _stored(kept: dict[str, Any]) -> SiteHorizon:
    if _is_current(kept):
        return SiteHorizon(kept["horizon"], kept["warnings"], kept["highest"], kept["notes"])
    check_view(unpacked_horizon(kept["horizon"]), kept["place"][2], "the terrain's stored map")
    note = "an earlier release made that map, and checked its files less; put them back to have it made again"
    return SiteHorizon(kept["horizon"], notes=[note])


def _outlasts(kept: dict[str, Any], files: list[str], error: FileError) -> bool:
    """Whether a stored horizon serves although the files give none.

    It does not if some of its files were taken away, or if today's checks refuse what an earlier release took.
    """
    then, now = ({file.rpartition(" (")[0] for file in versions} for versions in (kept["files"], files))
    if then.isdisjoint(now):
        return True
    return then <= now and (_is_current(kept) or isinstance(error, UnreadableTerrainError))


def _pattern(profile: Profile) -> str:
    return profile.table_or_defaults(BlockageTable).terrain or ""


def terrain_files(profile: Profile) -> dict[str, str]:
    """The paths that `blockage.terrain` matches, each with its version. A folder stands for its files."""
    pattern = Path(glob.escape(str(profile.origin.folder))) / Path(_pattern(profile).replace("\\", "/")).expanduser()
    matches = [Path(match) for match in glob.glob(str(pattern), recursive=True)]

    def within(depth: str) -> list[Path]:
        paths = {path for match in matches for path in (match.glob(depth) if match.is_dir() else [match])}
        return sorted(path for path in paths if path.is_file() and not path.name.startswith("."))

    # Downloads come with notes and checksums, which are no fault while there is terrain among them.
    # Some have their terrain in folders further down.
    files = within("*")
    files = (
        [file for file in files if has_terrain_suffix(file.name)]
        or [file for file in within("**/*") if has_terrain_suffix(file.name)]
        or files
    )
    return {str(file): f"{file.name} {_version_with_sidecars(file)}" for file in files}


def _version_with_sidecars(file: Path) -> str:
    """GDAL takes a unit or a place from the files beside a GeoTIFF."""
    paths = (file, Path(f"{file}.aux.xml"), file.with_suffix(".tfw"))
    return "".join(str(version) for path in paths if (version := version_of(path)))


def _required_files(profile: Profile) -> dict[str, str]:
    if not (files := terrain_files(profile)):
        raise FileError(f"no file matches {_pattern(profile)!r}; the path is relative to the profile")
    return files


def check_files(profile: Profile) -> tuple[list[str], list[str]]:
    """Notes and warnings, for a profile without a position. Raises ``FileError`` if a file can't be read."""
    paths = [Path(path) for path in _required_files(profile)]
    ground = read_ground(paths, *tile_middles_deg(paths))
    return notes_of(ground), ground.warnings


def site_horizon(profile: Profile, place: Place) -> SiteHorizon:
    """From the files. Raises ``FileError`` if they give none."""
    horizon = _worked_out_once(tuple(_required_files(profile).items()), place)
    if isinstance(horizon, FileError):
        raise type(horizon)(*horizon.args)
    return horizon


@lru_cache(maxsize=2)
def _worked_out_once(files: tuple[tuple[str, str], ...], place: Place) -> SiteHorizon | FileError:
    """A fault is returned, so that a batch meets it only once. It is a copy, whose traceback holds no grids."""
    try:
        return worked_out([Path(path) for path, _ in files], place)
    except FileError as error:
        return type(error)(*error.args)
