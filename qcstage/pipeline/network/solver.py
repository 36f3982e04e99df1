"""A day's offsets of all radars, from the differences in their stores and from the anchors."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from statistics import median
from typing import Any

import numpy as np

from qcstage.common.days import date_of
from qcstage.common.quantities import Z_OFFSET, rounded
from qcstage.pipeline.network.past import RadarPast
from qcstage.science.arrays import FloatArray
from qcstage.science.network import Solution, common_change_db, solve_network
from qcstage.science.statistics import weighted_mean
from qcstage.sources.base import JUMP_DB
from qcstage.sources.evidence import NOTE, Estimate
from qcstage.sources.network import AGAINST, DIFFERENCE

# A radar may drift this far in a day, as a random walk.
# Judgement: a sound radar then moves by less than 1 dB in a month. benchmarks/network.py scores a simulated month.
_DRIFT_DB = 0.15

# A pair leans on its earlier days until it is this sure, and stops at a day that differs by this many errors.
# Judgement: 1 dB is the usual aim for Z, and chance seldom makes so large a difference.
_SURE_PAIR_DB, _SAME_ERRORS = 1.0, 2.5
# A day that is not usable by itself has at least this error.
_UNUSABLE_ERROR_DB = 1.0

# How far a pair that rests on earlier days gives way to today's own.
# Judgement: it can't know of a fault since, and a fault may be several dB.
_OLD_DOUBT_DB = 6.0

# A radar leans on at most this many days before until it is this sure, and stops at a day that differs by this much.
# Judgement: a week gives a steady median, and a radar that has moved by more has a fault which must not be smoothed.
_DAYS_BEFORE, _SURE_RADAR_DB, _MOVED_DB = 7, 0.2, 1.0

# Judgement: an offset with a larger error could make Z worse, so it is not usable.
_MOST_STDERR_DB = 1.5

# A radar's random error is at least the first. An anchor that states no error, such as a static one, has the second.
# Judgement: both are small, and only keep the weights finite.
_LEAST_RANDOM_DB, _EXACT_ANCHOR_DB = 0.01, 0.05

# An old anchor's error grows this many times more slowly than a radar drifts.
# Judgement: the network has followed the anchored radar since, so only the drift that all radars share is unknown.
_ANCHOR_STEADINESS = 3

_KEPT_SINCE, _LEVEL_ERROR = "level_of_day", "level_error_db"

Pair = tuple[int, int]


@dataclass(frozen=True)
class _Edge:
    difference_db: float
    stderr_db: float
    random_db: float
    n_today: int
    old_share: float
    """Of its weight, from earlier days."""


@dataclass(frozen=True)
class _Leaning:
    offset_db: float
    random_db: float
    first_day: int
    jump_db: float
    """How far the radar has moved against the others, from the median of its days before."""


class Solver:
    def __init__(self, radars: Sequence[RadarPast], *, some_are_out: bool = False) -> None:
        self._radars, self._some_are_out = radars, some_are_out
        self._numbers = {f"network:{radar.profile.site.name}": number for number, radar in enumerate(radars)}
        self._max_age_days = min(radar.profile.apply.max_age_days for radar in radars)
        self._solved, self._leaning, self._seen = cache(self._solve), cache(self._lean), cache(self._seen_on)

    def pairs(self, day: int, as_of: int) -> dict[Pair, Estimate]:
        """The first radar's Z less the second's. It counts as far as both radars' resets and rejections allow."""
        seen = {
            (number, self._numbers[estimate.source]): estimate
            for number, radar in enumerate(self._radars)
            for estimate in radar.seen_from(as_of).estimates.get(day, ())
            if estimate.quantity == DIFFERENCE and estimate.source in self._numbers
        }
        differences = {}
        for (one, other), own in seen.items():
            if one < other and (theirs := seen.get((other, one))):
                # A radar that goes back to earlier settings has its comparisons back, but its neighbour has not.
                sides = (own, other), (replace(theirs, value=-theirs.number), one)
                valid = [
                    side
                    for side, neighbour in sides
                    if not any(digest in self._radars[neighbour].changed for digest in side.details.get(AGAINST, ()))
                ]
                if valid:
                    differences[one, other] = min(valid, key=lambda side: side.n)
        return differences

    def _solve(self, day: int) -> tuple[Solution, Solution, dict[Pair, _Edge]]:
        """With the whole errors, with their random part alone, and the pairs that it rests on."""
        by_pair: dict[Pair, list[Estimate]] = {}
        for past in range(day, day - self._max_age_days - 1, -1):
            for pair, estimate in self.pairs(past, day).items():
                by_pair.setdefault(pair, []).append(estimate)
        edges = {pair: edge for pair, days in by_pair.items() if (edge := _edge_of(days, day))}
        pairs, rows = np.array(list(edges), int).reshape(-1, 2), list(edges.values())
        difference_db, doubt_db = (
            np.array([edge.difference_db for edge in rows]),
            np.array([_OLD_DOUBT_DB * edge.old_share for edge in rows]),
        )
        whole, random = (
            solve_network(len(self._radars), pairs, difference_db, np.array(errors_db), doubt_db)
            for errors_db in ([edge.stderr_db for edge in rows], [edge.random_db for edge in rows])
        )
        return whole, random, edges

    def offsets(self, day: int) -> list[Estimate]:
        """For each radar."""
        (solution, random, edges), anchors = self._solved(day), dict(self._anchors(day))
        counts = np.zeros(len(self._radars), int)
        for pair, edge in edges.items():
            counts[list(pair)] += edge.n_today
        reason = f"a radar was left out of the run, and otherwise {_ALONE}" if self._some_are_out else _ALONE
        estimates, leaning = [Estimate(Z_OFFSET, None, reason=reason)] * counts.size, self._leaning(day)
        groups, own_db = np.unique(solution.group[counts > 0]), solution.stderr_db()
        for group in groups:
            members = np.flatnonzero(solution.group == group).tolist()
            level_db, stderr_db, details = self._level(
                day, members, {radar: anchors[radar] for radar in members if radar in anchors}
            )
            if groups.size > 1:
                others = ", ".join(self._name(radar) for radar in members)
                details[NOTE] += f"; {others} were solved apart, as they share no rain with the other radars"
            systematic_db = np.sqrt((stderr_db**2 - random.stderr_db() ** 2).clip(0))
            for radar in (radar for radar in members if counts[radar]):
                estimates[radar] = Estimate(
                    Z_OFFSET,
                    leaning[radar].offset_db + level_db,
                    math.hypot(systematic_db[radar], leaning[radar].random_db),
                    int(counts[radar]),
                    f"it is uncertain by {own_db[radar]:.1f} dB" if own_db[radar] > _MOST_STDERR_DB else None,
                    details | {"group": list(map(self._name, members)), JUMP_DB: rounded(leaning[radar].jump_db, 2)},
                    systematic=float(systematic_db[radar]),
                )
        return estimates

    def _name(self, radar: int) -> str:
        return self._radars[radar].profile.site.name

    def _seen_days(self, radar: int, first: int, last: int) -> list[int]:
        """On which a radar had pairs of its own, since its last reset."""
        since = self._radars[radar].seen_from(last)
        days = range(max(first, since.first_day), last + 1)
        return [day for day in days if day in since.estimates and radar in self._seen(day)]

    def _seen_on(self, day: int) -> set[int]:
        return {radar for pair, edge in self._solved(day)[2].items() if edge.n_today for radar in pair}

    def _lean(self, day: int) -> list[_Leaning]:
        """A radar with few pairs leans on its days before, back to where it clearly moved against the others."""
        (now, random, _), steady = self._solved(day), np.array([radar for radar, _ in self._anchors(day)], int)

        @cache
        def as_today_db(past: int) -> FloatArray:
            before = self._solved(past)[0]
            return np.asarray(before.offset_db + common_change_db(now, before, steady))

        leanings = []
        for radar, offset_db in enumerate(now.offset_db.tolist()):
            days = [past for past in self._seen_days(radar, day - self._max_age_days, day) if past < day][::-1][
                :_DAYS_BEFORE
            ]
            jump_db = offset_db - median([as_today_db(past)[radar] for past in days] or [math.nan])
            own = _Leaning(offset_db, max(float(random.stderr_db()[radar]), _LEAST_RANDOM_DB), day, jump_db)
            for past in days:
                error_db = math.hypot(self._solved(past)[1].stderr_db()[radar], _DRIFT_DB * math.sqrt(day - past))
                if own.random_db <= _SURE_RADAR_DB or abs(as_today_db(past)[radar] - own.offset_db) > _MOVED_DB:
                    break
                both = np.array([own.offset_db, as_today_db(past)[radar]]), np.array([own.random_db, error_db])
                own = _Leaning(*weighted_mean(*both), past, jump_db)
            leanings.append(own)
        return leanings

    def _anchors(self, day: int) -> Iterator[tuple[int, Estimate]]:
        return ((number, anchor) for number, radar in enumerate(self._radars) if (anchor := radar.anchors.get(day)))

    def _kept_level(self, day: int, members: list[int]) -> tuple[float, FloatArray, dict[str, Any]] | None:
        """A radar that is out may hold the anchor, and moves the median. So the others keep the level that they had."""
        for past in range(day, day - self._max_age_days - 1, -1):
            before = {
                radar: estimate
                for radar in members
                for estimate in self._radars[radar].seen_from(day).estimates.get(past, ())
                if estimate.quantity == Z_OFFSET and estimate.usable
            }
            if before:
                first, leaning = next(iter(before.values())), self._leaning(day)
                since = first.details.get(_KEPT_SINCE, past)
                if day - since > self._max_age_days:
                    return None
                is_relative, stderr_db = first.details.get("relative", True), self._solved(day)[0].stderr_db()
                systematic_db = max(estimate.systematic for estimate in before.values())
                level_error_db = 0.0 if is_relative else first.details.get(_LEVEL_ERROR, systematic_db)
                drift_db = _DRIFT_DB * math.sqrt(day - since)
                note = f"the level is that of {date_of(since)}, since a radar or an anchor is left out"
                note = "relative: " * is_relative + note
                return (
                    median(estimate.number - leaning[radar].offset_db for radar, estimate in before.items()),
                    np.hypot(stderr_db, math.hypot(level_error_db, drift_db)),
                    {"relative": is_relative, NOTE: note, _KEPT_SINCE: since, _LEVEL_ERROR: level_error_db},
                )
        return None

    def _level(
        self, day: int, members: list[int], anchors: Mapping[int, Estimate]
    ) -> tuple[float, FloatArray, dict[str, Any]]:
        """What the anchors add to a group's offsets, each radar's error then, and what the estimate says of it."""
        now, leaning = self._solved(day)[0], self._leaning(day)
        if not anchors:
            return (self._some_are_out and self._kept_level(day, members)) or (
                -median(leaning[radar].offset_db for radar in members),
                now.stderr_db(),
                {"relative": True, NOTE: "relative: without an anchor, the median of the offsets is zero"},
            )
        levels_db, errors_db, weights = [], [], np.zeros(now.group.size)
        for radar, anchor in anchors.items():
            # The anchored radar may have moved since, so the anchor is tied to the network as it was then.
            then = min(self._seen_days(radar, anchor.day, day), default=day)
            then = day if then >= leaning[radar].first_day else then
            since_db = common_change_db(now, self._solved(then)[0], np.array(list(anchors)))[radar]
            levels_db.append(anchor.number - self._leaning(then)[radar].offset_db - since_db)
            errors_db.append(
                math.hypot(
                    anchor.stderr or _EXACT_ANCHOR_DB, _DRIFT_DB / _ANCHOR_STEADINESS * math.sqrt(day - anchor.day)
                )
            )
        level_db, error_db = weighted_mean(np.array(levels_db), np.array(errors_db))
        weights[list(anchors)] = (error_db / np.array(errors_db)) ** 2
        # Anchors that disagree are less sure than they say.
        error_db = max(error_db, float(np.std(levels_db)) / math.sqrt(max(len(anchors) - 1, 1)))
        named = ", ".join(
            f"{anchor.source} at {self._name(radar)} on {date_of(anchor.day)}" for radar, anchor in anchors.items()
        )
        return level_db, np.hypot(now.stderr_db(weights), error_db), {"relative": False, NOTE: f"anchored by {named}"}


_ALONE = "it shared too little precipitation with a neighbour, on clear paths and under dry radomes"


def _edge_of(days: Sequence[Estimate], today: int) -> _Edge | None:
    """A pair's latest day, and as many before it as it needs. It stops at a day that clearly differs."""
    used: list[Estimate] = []
    value_db, random_db, errors_db = 0.0, math.inf, list[float]()
    for estimate in days:
        # A few gates in one place can't tell their own error.
        error_db = math.hypot(
            max(estimate.random_error, _UNUSABLE_ERROR_DB * (not estimate.usable)),
            _DRIFT_DB * math.sqrt(today - estimate.day),
        )
        is_sure = random_db <= _SURE_PAIR_DB and any(own.usable for own in used)
        if is_sure or abs(estimate.number - value_db) > _SAME_ERRORS * math.hypot(random_db, error_db):
            break
        used, errors_db = [*used, estimate], [*errors_db, error_db]
        value_db, random_db = weighted_mean(np.array([own.number for own in used]), np.array(errors_db))
    if not any(estimate.usable for estimate in used):
        return None
    systematic_db = float(np.average([estimate.systematic for estimate in used], weights=np.array(errors_db) ** -2))
    is_seen = used[0].day == today
    old_share = 1 - is_seen * (random_db / errors_db[0]) ** 2
    return _Edge(value_db, math.hypot(random_db, systematic_db), random_db, used[0].n * is_seen, old_share)
