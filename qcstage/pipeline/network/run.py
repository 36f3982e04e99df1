"""From the files of many radars to each radar's offset in its own store."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any

from qcstage.common.days import date_of
from qcstage.common.quantities import Z_OFFSET, rounded
from qcstage.common.workers import Workers
from qcstage.errors import FileError
from qcstage.estimation.folding import fold_finished_days
from qcstage.estimation.history import History
from qcstage.pipeline.network.comparison import Comparison, Pair
from qcstage.pipeline.network.past import RadarPast, read_past, with_days_before
from qcstage.pipeline.network.radars import Radars
from qcstage.pipeline.network.solver import Solver
from qcstage.profile import Profile
from qcstage.registry import STATIC
from qcstage.sources.evidence import NOTE, Estimate, Evidence
from qcstage.sources.network import DIFFERENCE, SOLUTION, NetworkTable
from qcstage.volume.assumptions import joined

_STORED = ("value", "stderr", "n", "reason", "details", "systematic")


def compare_all(
    radars: Radars,
    pairs: Sequence[Pair],
    workers: Workers,
    tell: Callable[[str, str], None],
    advance: Callable[[], None],
) -> None:
    comparison, calendar = Comparison(radars, workers, tell), radars.profiles[0].apply.calendar
    for _, own in groupby(pairs, key=lambda pair: calendar.day_of(pair[0].part.start_s)):
        comparison.of_day(list(own), advance)


def solve_days(radars: Radars, days: Sequence[int]) -> dict[str, list[dict[str, Any]]]:
    """Records each day's offsets, and returns them with the pairs' differences, as `--json` lists them.

    The stored days around them are solved again too, since late volumes, anchors and changed settings act on them.
    """
    profiles, reach_days = radars.profiles, max(profile.apply.max_age_days for profile in radars.profiles)
    around = with_days_before([day + later for day in days for later in (0, reach_days)], reach_days)
    # A day leans on the days before it, and an anchor is tied to one of those, which leans on earlier ones again.
    read = partial(read_past, days=with_days_before(around, 2 * reach_days), reach_days=reach_days)
    pasts = [radars.with_store(radar, read) or RadarPast(profile) for radar, profile in enumerate(profiles)]
    for fault in filter(None, (past.anchor_fault for past in pasts)):
        radars.note(FileError(fault), "anchor")
    some_are_out, names = bool(radars.faults), [profile.site.name for profile in profiles]
    solver, sites = Solver(pasts, some_are_out=some_are_out), {}
    offsets = {day: solver.offsets(day) for day in around if day in days or _is_due(pasts, day, some_are_out)}
    for radar, name in enumerate(names):
        of_radar = {
            day: of[radar]
            for day, of in offsets.items()
            if day in days or _replaces(of[radar], pasts[radar].on(day), profiles, some_are_out)
        }
        own = radars.with_store(radar, partial(_record, offsets=of_radar, keeps_usable=some_are_out))
        for day in days:
            offset = own[day] if own else Estimate(Z_OFFSET, None, reason=radars.out[radar], day=day)
            sites[day, radar] = _site_record(name, offset)
    pairs = [
        {
            "sites": [names[one], names[other]],
            "date": date_of(day).isoformat(),
            "difference_db": rounded(difference.value),
            "stderr": rounded(difference.stderr),
            "n": difference.n,
        }
        for day in days
        for (one, other), difference in sorted(solver.pairs(day, day).items())
        if difference.usable
    ]
    return {"sites": [sites[key] for key in sorted(sites)], "pairs": pairs}


def _is_due(pasts: Sequence[RadarPast], day: int, some_are_out: bool) -> bool:
    """Whether a day without new files is solved again. That needs all radars that it rests on, or a kept level."""
    stored = [estimate for past in pasts for estimate in past.on(day)]
    names = {own.source.removeprefix("network:") for own in stored if own.quantity == DIFFERENCE}
    names.update(*(own.details.get("group", ()) for own in stored))
    return bool(stored) and (some_are_out or names <= {past.profile.site.name for past in pasts})


def _replaces(offset: Estimate, stored: Sequence[Estimate], profiles: Sequence[Profile], some_are_out: bool) -> bool:
    """On a day without new files. What a run lacks must not spoil the solution of one that had it."""
    # An estimate that is set aside has no details.
    before = next((own for own in stored if own.quantity == Z_OFFSET and own.details), None)
    if before is None:
        return bool(stored)
    # An anchor's file may hold only its latest values.
    lost_anchor = before.details.get("relative") is False and offset.details.get("relative")
    return not (some_are_out or (lost_anchor and any(own.table_or_defaults(NetworkTable).anchor for own in profiles)))


def _record(history: History, offsets: Mapping[int, Estimate], *, keeps_usable: bool) -> dict[int, Estimate]:
    """Returns the offsets as `estimate` will list them. With ``keeps_usable``, no good one gives way to a bad one."""
    listed, rows, source = {}, [], history.source("network")
    for day, offset in offsets.items():
        own = history.at_end_of(day)
        if reason := own.why_no_evidence(source, day):
            listed[day] = Estimate(Z_OFFSET, None, reason=reason, day=day)
            continue
        if keeps_usable and not offset.usable and (before := own.estimate("network", Z_OFFSET, day)) and before.usable:
            listed[day] = before
            continue
        listed[day], stored = own.judged(offset, "network", day), own.evidence(source, *own.span_of(day, day))
        data, settings = {name: getattr(offset, name) for name in _STORED}, _settings_of(stored, history.profile)
        # At one time for the whole day, so that a later run replaces it.
        row = Evidence(math.ceil(own.span_of(day, day)[0]), SOLUTION, data, "network", settings)
        rows += [row] * (row not in stored)
    history.ledger.commit(rows)
    fold_finished_days(history.profile, history.ledger)
    return listed


def _settings_of(stored: Sequence[Evidence], profile: Profile) -> str:
    """A solution rests on the anchor, on the start of the day, and on all that the radar's comparisons rest on."""
    texts = dict.fromkeys(row.settings for row in stored if row.key != SOLUTION)
    is_static = profile.table_or_defaults(NetworkTable).anchor == STATIC
    keys = ["network.anchor", "apply.day_starts_utc", *["z_offset.static_db"] * is_static]
    return json.dumps(joined(map(json.loads, texts), keys, profile))


def _site_record(name: str, offset: Estimate) -> dict[str, Any]:
    record = {key: value for key, value in offset.record().items() if key not in ("source", "quantity")}
    return {"site": name} | record | {"relative": offset.details.get("relative"), NOTE: offset.details.get(NOTE)}
