"""Each volume's signs of blockage as evidence, and the map that is learned from many days of them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from functools import partial
from itertools import compress, groupby
from typing import Any, TypedDict, cast

import numpy as np

from qcstage.common.days import date_of, whole_s
from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.science.blockage.learned_map import Sign, learn_loss, learn_zdr_bias
from qcstage.science.blockage.signs import Sums
from qcstage.sources.base import MAP, Past, VolumeContext
from qcstage.sources.blockage.signs import signs_in
from qcstage.sources.blockage.stored_signs import (
    ABOVE_DEG,
    EXACT,
    ROUNDED,
    Packed,
    exact_sum,
    rounded_signs,
    rounded_sum,
    sums_of,
)
from qcstage.sources.evidence import VOLUMES, Estimate, Evidence, counted_once
from qcstage.sources.learned_maps import LearnsMap, is_same_place, place_in_evidence, without_jitter
from qcstage.steps.blockage.maps import BlockageTable, LearnedSweep, Place, SiteMaps, place_of
from qcstage.volume.analysis import Analysis
from qcstage.volume.assumptions import pure_rain_settings, radar_settings, static_offset_settings
from qcstage.volume.freezing import FreezingLevel

# A map rests on the latest days with rain, at most this many, within this period.
# Judgement: a year outlasts a dry season, and trees and buildings change over longer times.
_MOST_DAYS, _LOOK_BACK_DAYS = 60, 365

# Judgement: volumes that lie closer together than this see the same showers.
_ALIKE_S = 1200

# Behind an obstacle, rain is heavier than its Z says, and has this much more ZDR for each dB.
# Judgement: it is about the slope of the usual ZDR of rain between 20 and 30 dBZ.
_ZDR_PER_DBZ = 0.035

# Design: raise this when `_Day` changes, so that the cached ones are made again.
_DAY_VERSION = 1
# The store caches this many of them in a row.
_BLOCK_DAYS = 20

# Design: the shape of one day's sums, for each degree, in rain and in snow.
_NO_SIGNS = Sums(np.zeros((1, 360, 2)), np.zeros((1, 360, 2)))


class _Day(TypedDict):
    """What one day's rain showed at one place."""

    day: int
    place: list[Any]
    n: int
    share: float
    """Of its volumes that saw other showers than the volume before."""
    sweeps: Packed


class Learned(LearnsMap[BlockageTable]):
    name = "learned"
    title = "the blockage that the rain has shown"
    table_type = BlockageTable
    main_quantity = "rainy_volumes"

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        volume = analysis.volume
        if sweeps := signs_in(analysis):
            place = place_in_evidence(volume.site)
            data = {"place": place, VOLUMES: [whole_s(volume.start_s)], ROUNDED: rounded_signs(sweeps)}
            yield Evidence(volume.start_s, "", data)

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        """Only rows with the same settings are merged. So a level counts as assumed wherever the profile gives none."""
        level = analysis.freezing if analysis.freezing.source == "profile" else FreezingLevel(0.0, "assumed")
        settings = pure_rain_settings(level) | radar_settings("band") | static_offset_settings(analysis, self.profile)
        # A day's sum can't be shared out among other days.
        return settings | {"apply.day_starts_utc"}

    def alike(self, rows: list[Evidence]) -> Iterator[list[Evidence]]:
        """By place, starting from the latest."""
        rows = sorted(rows, key=lambda row: -row.times_s[-1])
        while rows:
            place = _latest_place(rows)
            is_here = [self._is_same_place(row.data["place"], place) for row in rows]
            yield list(compress(rows, is_here))
            rows = [row for row, here in zip(rows, is_here, strict=True) if not here]

    def merged(self, rows: list[Evidence]) -> dict[str, Any]:
        return {"place": _latest_place(rows), EXACT: exact_sum(row.data for row in rows)}

    def _is_same_place(self, one: Sequence[Any], other: Sequence[Any]) -> bool:
        """A mobile radar has other obstacles at each place."""
        return self.profile.site.latitude is not None or is_same_place(one, other)

    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        last_day = past.last_day_for(context)
        is_today = last_day >= past.calendar.day_of(context.time_s)
        learned = self.map_up_to(past, last_day, place_of(self.profile, context.site), is_today=is_today)
        if not learned["n"]:
            latest = next(past.days_with_evidence(self, last_day - _LOOK_BACK_DAYS, last_day), None)
            reason = None if latest is None else past.why_no_evidence(self, latest)
            raise NoEvidenceError(reason or f"no rain has been observed up to {date_of(last_day)}")
        evidence = {"date": date_of(learned["day"]).isoformat(), "n": learned["n"]}
        return Estimate(quantity, None, details=evidence | {MAP: {self.name: learned[self.name]}})

    def from_own_evidence(self, evidence: Sequence[Evidence]) -> Mapping[str, Any]:
        return {self.name: self.learn(evidence)[self.name]}

    def map_up_to(self, past: Past, last_day: int, place: Place | None, *, is_today: bool) -> dict[str, Any]:
        """As ``learn`` gives it. The store keeps the latest map of the days before, and the latest with today."""
        first_day, name = last_day - _LOOK_BACK_DAYS, "learned map with today" if is_today else "learned map"
        where = place[:2] if place and self.profile.site.latitude is None else None

        def make() -> dict[str, Any]:
            today = last_day + (not is_today)
            days = self._read(past, today, last_day)
            for first in range(today - 1 - (today - 1) % _BLOCK_DAYS, first_day - _BLOCK_DAYS, -_BLOCK_DAYS):
                days += self._block(past, first, min(first + _BLOCK_DAYS, today) - 1)
            return self._map_of([own for own in days if own["day"] >= first_day], where)

        recipe = f"{where} {self.recipe}"
        stored = partial(past.kept_for_days, name, self, first_day, last_day, recipe, make)
        return cast(dict[str, Any], past.remembered((name, last_day, where), stored))

    def _block(self, past: Past, first: int, last: int) -> list[_Day]:
        """Its recipe leaves out the release, so that the first volume after an upgrade unpacks no year of sums."""
        if next(past.days_with_evidence(self, first, last), None) is None:
            return []
        recipe, read = f"{_DAY_VERSION} {self.profile.site.latitude is None}", partial(self._read, past, first, last)
        return cast(list[_Day], past.kept_for_days(f"learned signs from {first}", self, first, last, recipe, read))

    def _read(self, past: Past, first: int, last: int) -> list[_Day]:
        days = past.days_with_evidence(self, first, last)
        return [own for day in days for own in self._of_day(past.evidence(self, *past.span_of(day, day)))]

    def _of_day(self, evidence: list[Evidence]) -> list[_Day]:
        """The latest place comes first."""

        def of_place(rows: list[Evidence]) -> _Day:
            times_s = [time_s for row in rows for time_s in row.times_s]
            return {
                "day": self.profile.apply.calendar.day_of(rows[0].time_s),
                "place": _latest_place(rows),
                "n": len(times_s),
                "share": len({time_s // _ALIKE_S for time_s in times_s}) / len(times_s),
                "sweeps": rounded_sum(row.data for row in rows),
            }

        return list(map(of_place, self.alike(counted_once(evidence))))

    def learn(self, evidence: Sequence[Evidence]) -> dict[str, Any]:
        """The packed map by elevation, the number of volumes, and the last day, from rows in the order of time."""
        by_day = groupby(reversed(evidence), key=lambda row: self.profile.apply.calendar.day_of(row.time_s))
        return self._map_of([own for _, rows in by_day for own in self._of_day(list(rows))], None)

    def _map_of(self, days: Sequence[_Day], place: Sequence[float] | None) -> dict[str, Any]:
        """The latest day comes first. Without a place, its own counts."""
        days = [own for own in days if self._is_same_place(own["place"], place or days[0]["place"])]
        learned: dict[float, LearnedSweep] = {}
        for angle_deg, parts in sorted(_by_elevation(days).items(), reverse=True):
            learned[angle_deg] = _learn_sweep(parts, SiteMaps(None, learned, (0, 0)))
        return {
            "learned": {f"{angle_deg:.2f}": sweep.packed() for angle_deg, sweep in learned.items()},
            "n": sum(own["n"] for own in days),
            "day": days[0]["day"] if days else None,
        }


def _latest_place(rows: Sequence[Evidence]) -> Any:
    """A volume without a position must not make the others' sum hold everywhere."""
    return max(rows, key=lambda row: (None not in row.data["place"], row.times_s[-1])).data["place"]


_Part = tuple[_Day, dict[str, Any]]
"""A day, and its signs at one angle."""


def _by_elevation(days: Sequence[_Day]) -> dict[float, list[_Part]]:
    parts: dict[float, list[_Part]] = defaultdict(list)
    for own in days:
        for angle, signs in own["sweeps"].items():
            parts[float(angle)].append((own, signs))
    return without_jitter(parts, len)


def _latest_days(parts: Sequence[_Part], name: str) -> tuple[IntArray, Sums]:
    """The rising numbers of the latest days that have a sign, and its sums on each. No other day is unpacked."""
    days = np.unique([own["day"] for own, signs in parts if name in signs])[-_MOST_DAYS:]
    parts = [(own, signs) for own, signs in parts if name in signs and own["day"] >= days[0]]
    parts.sort(key=lambda part: part[0]["day"])
    shares = np.array([own["share"] for own, _ in parts], np.float32)
    sums = sums_of(name, [signs[name] for _, signs in parts]).times(shares[:, None, None])
    if len(parts) == days.size:
        return days, sums
    # A day has several parts if its angle jittered.
    starts = np.searchsorted([own["day"] for own, _ in parts], days)
    return days, Sums(np.add.reduceat(sums.weight, starts), np.add.reduceat(sums.weighted_db, starts))


def _learn_sweep(parts: Sequence[_Part], higher: SiteMaps) -> LearnedSweep:
    days = {
        name: _latest_days(parts, name) for name in sorted({name for _, own in parts for name in own} - {ABOVE_DEG})
    }
    _, above_deg = max(
        ((own["day"], signs[ABOVE_DEG]) for own, signs in parts if "above" in signs), default=(0, np.inf)
    )
    above = higher.learned_at(above_deg)
    loss = learn_loss(
        {cast(Sign, name): history for name, history in days.items() if name != "zdr"},
        np.nan_to_num(above.loss_db) if above else 0.0,
    )
    zdr_db = learn_zdr_bias(_own_zdr(days["zdr"][1] if "zdr" in days else _NO_SIGNS, np.nan_to_num(loss.loss_db)))
    return LearnedSweep(
        loss.loss_db, np.nan_to_num(loss.stderr_db), (2 * loss.start_km).round() / 2, *zdr_db, loss.new_on
    )


def _own_zdr(days: Sums, loss_db: FloatArray) -> Sums:
    """Of rain and snow together, without what follows from the loss of Z."""
    return days.less(np.outer(loss_db, [_ZDR_PER_DBZ, 0])).total(2)
