"""The maps of blockage that a volume may get: the terrain's, which the store keeps, and the learned one."""

import hashlib
import json
from itertools import islice
from statistics import median
from typing import Any, cast

from qcstage.common.days import date_of
from qcstage.common.quantities import POINTING
from qcstage.errors import FileError, NoEvidenceError
from qcstage.estimation.history import History
from qcstage.sources.base import VolumeContext
from qcstage.sources.blockage.learned import Learned
from qcstage.sources.blockage.signs import LOSS_BELOW_DEG
from qcstage.steps.blockage.terrain import Place, place_of, terrain_files, terrain_of
from qcstage.steps.record import PassedOver, StepRecord

_LOOK_BACK_DAYS = 365
_POINTING_DAYS = 7
# Raise this when the horizon is worked out or packed in another way.
_TERRAIN_VERSION = 1
_TERRAIN, _ANGLES = "terrain", "low angles"
_NO_SPAN = (0.0, 0.0)


def choose_maps(history: History, context: VolumeContext, last_day: int) -> StepRecord:
    """The planned step. Its `map` holds the site's maps, of which the step then records only what it applied."""
    table, maps, evidence, warnings = history.profile.table("blockage"), dict[str, Any](), dict[str, Any](), list[str]()
    passed_over: list[PassedOver] = []
    place = place_of(history.profile, context.site)
    for source in table.sources:
        try:
            if source == "learned":
                found = _learned(history, place, last_day, last_day - history.calendar.day_of(context.time_s))
                maps[source], evidence = (
                    found["learned"],
                    evidence | {"date": date_of(found["day"]).isoformat(), "n": found["n"]},
                )
            else:
                maps[source], warnings = history.remembered((_TERRAIN, place), lambda: _terrain(history, place))
                maps["pointing_deg"] = evidence["pointing_deg"] = _pointing_deg(history, last_day)
        except NoEvidenceError as reason:
            passed_over.append({"source": source, "reason": str(reason)})
        except FileError as error:
            if type(error) is not FileError:
                raise
            passed_over.append({"source": source, "reason": str(error)})
            warnings = [f"the terrain is left out: {error}"]
    if not (low_deg := {round(each, 1) for each in context.angles_deg if each < LOSS_BELOW_DEG}) <= set(
        kept_deg := low_angles_deg(history)
    ):
        history.ledger.keep(_ANGLES, _NO_SPAN, "", sorted({*low_deg, *kept_deg}))
    if not (maps or table.sectors):
        return {"name": "blockage", "status": "skipped", "reason": "", "passed_over": passed_over}
    record: StepRecord = {
        "name": "blockage",
        "status": "applied",
        "source": next((each for each in table.sources if each in maps), "sectors"),
        "values": {},
        "evidence": evidence | {"maps_sha256": hashlib.sha256(json.dumps(maps).encode()).hexdigest()[:16]},
        "passed_over": passed_over,
        "map": maps,
    }
    return record | {"warning": f"blockage: {'; '.join(warnings)}"} if warnings else record


def low_angles_deg(history: History) -> list[float]:
    """Of the sweeps that the radar has scanned, for the report."""
    return history.ledger.kept(_ANGLES, _NO_SPAN, "") or []


def learned_maps(history: History, last_day: int, place: Place | None = None) -> dict[str, Any]:
    """From the store's evidence up to a day, as ``Learned.learn`` gives them."""
    source, span_s = cast(Learned, history.source("learned")), history.span_of(last_day - _LOOK_BACK_DAYS, last_day)
    return history.remembered(
        ("learned", span_s, place), lambda: source.learn(history.evidence(source, *span_s), place and place[:2])
    )


def _learned(history: History, place: Place | None, last_day: int, lag_days: int) -> dict[str, Any]:
    source, profile = history.source("learned"), history.profile
    span_s = history.span_of(last_day - _LOOK_BACK_DAYS, last_day)

    def stored() -> Any:
        census = history.ledger.census(source.name, *span_s)
        stamp = repr((list(census.values()), span_s, place, source.recipe, profile.rejections, profile.fields))
        # The store keeps only the latest map.
        return history.ledger.cached(
            f"learned map {lag_days}",
            _NO_SPAN,
            None if None in census.values() else stamp,
            lambda: learned_maps(history, last_day, place),
        )

    found: dict[str, Any] = history.remembered(("stored map", span_s, place), stored)
    if not found["n"]:
        raise NoEvidenceError(f"no rain has been observed up to {date_of(last_day)}")
    return found


def _terrain(history: History, place: Place | None) -> tuple[str, list[str]]:
    """The packed horizon, and warnings. The stored one serves until a file is new or has changed."""
    profile, ledger = history.profile, history.ledger
    if not (pattern := profile.table("blockage").terrain):
        raise NoEvidenceError("blockage.terrain is not set")
    stamp = repr((_TERRAIN_VERSION, pattern))
    kept, files = ledger.kept(_TERRAIN, _NO_SPAN, stamp), list(terrain_files(profile).values())
    is_here = bool(kept) and place in (None, tuple(kept["place"]))
    if is_here and (place is None or set(files) <= set(kept["files"])):
        return kept["horizon"], []
    if place is None:
        raise NoEvidenceError("the radar's position is unknown; set site.latitude, site.longitude and site.altitude_m")
    try:
        terrain = terrain_of(profile, place)
    except FileError as error:
        if not is_here:
            raise
        return kept["horizon"], [f"the terrain's stored map is used, because its files have changed and fail: {error}"]
    ledger.keep(_TERRAIN, _NO_SPAN, stamp, {"place": place, "files": files, "horizon": terrain.horizon})
    return terrain.horizon, list(terrain.warnings)


def _pointing_deg(history: History, last_day: int) -> list[float]:
    """The sun's, since a tenth of a degree moves a half blocked beam by about 1 dB."""
    if not history.runs("sun"):
        return [0.0, 0.0]
    first_day = last_day - history.profile.apply.max_age_days
    days = (islice(history.usable_series("sun", each, first_day, last_day), _POINTING_DAYS) for each in POINTING)
    return [round(median([each.number for each in own] or [0.0]), 2) for own in days]
