"""Each volume's signs of blockage as evidence, and the map that is learned from many days of them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, cast

import numpy as np

from qcstage.common.days import date_of, whole_s
from qcstage.common.quantities import rounded
from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import FloatArray
from qcstage.science.blockage.learned_map import Sign, learn_loss, learn_zdr_bias
from qcstage.science.blockage.signs import Sums
from qcstage.science.geometry import distance_m
from qcstage.sources.base import MAP, GivesMap, Past, Source, VolumeContext
from qcstage.sources.blockage.signs import SweepSigns, added, packed, signs_in, unpacked, whole_day
from qcstage.sources.evidence import Estimate, Evidence
from qcstage.steps.blockage.maps import SAME_ELEVATION_DEG, BlockageTable, LearnedSweep, Place, SiteMaps, place_of
from qcstage.volume.analysis import Analysis

# A map rests on the latest days with rain, at most this many, within this period.
# Judgement: a year outlasts a dry season, and trees and buildings change over longer times.
_MOST_DAYS, _LOOK_BACK_DAYS = 60, 365

# Judgement: volumes that lie closer together than this see the same showers.
_ALIKE_S = 1200

# Judgement: a parked radar's GPS wanders by less, and a radar that has moved farther has other obstacles.
_SAME_PLACE_M = 100.0

# Behind an obstacle, rain is heavier than its Z says, and has this much more ZDR for each dB.
# Judgement: it is about the slope of the usual ZDR of rain between 20 and 30 dBZ.
_ZDR_PER_DBZ = 0.035

# Design: the shape of one day's sums, for each degree, in rain and in snow.
_NO_SIGNS = Sums(np.zeros((1, 360, 2)), np.zeros((1, 360, 2)))


class Learned(Source[BlockageTable], GivesMap):
    name = "learned"
    title = "the blockage that the rain has shown"
    samples = "volumes"
    table_type = BlockageTable
    needs = ("dbz",)
    main_quantity = "rainy_volumes"

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        """A map compares directions that were measured alike, so it outlives a change of the profile's thresholds."""
        volume = analysis.volume
        if sweeps := signs_in(analysis):
            place = [rounded(angle_deg) for angle_deg in (volume.site.latitude_deg, volume.site.longitude_deg)]
            yield Evidence(
                volume.start_s, "", {"place": place, "volumes": [whole_s(volume.start_s)], "sweeps": packed(sweeps)}
            )

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        count = len({time_s for row in evidence for time_s in row.data["volumes"]})
        return [Estimate(self.main_quantity, count, None, count)]

    def merged(self, evidence: list[Evidence]) -> list[Evidence]:
        evidence_here = self._at(evidence, evidence[-1].data["place"])
        alike = len(evidence_here) == len(evidence) and len({row.settings for row in evidence}) == 1
        return [whole_day(evidence)] if alike else evidence

    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        last_day, place = past.last_day_for(context), place_of(self.profile, context.site)
        # The store keeps only the latest map: one of the days before, and one with the volume's own day.
        name = f"learned map {last_day - past.calendar.day_of(context.time_s)}"
        learned = past.remembered((name, last_day, place), lambda: self._stored_map(past, name, last_day, place))
        if not learned["n"]:
            raise NoEvidenceError(f"no rain has been observed up to {date_of(last_day)}")
        evidence = {"date": date_of(learned["day"]).isoformat(), "n": learned["n"]}
        return Estimate(quantity, None, details=evidence | {MAP: {self.name: learned[self.name]}})

    def from_own_evidence(self, evidence: Sequence[Evidence]) -> Mapping[str, Any]:
        return {self.name: self.learn(evidence)[self.name]}

    def map_up_to(self, past: Past, last_day: int, place: Place | None = None) -> dict[str, Any]:
        """From the store's evidence up to a day, as ``learn`` gives it."""
        span_s = past.span_of(last_day - _LOOK_BACK_DAYS, last_day)
        return past.remembered(
            (self.name, span_s, place), lambda: self.learn(past.evidence(self, *span_s), place and place[:2])
        )

    def _stored_map(self, past: Past, name: str, last_day: int, place: Place | None) -> Any:
        span_s = past.span_of(last_day - _LOOK_BACK_DAYS, last_day)
        recipe = repr((place, self.recipe, self.profile.rejections, self.profile.fields))
        return past.kept_for_rows(name, self, span_s, recipe, lambda: self.map_up_to(past, last_day, place))

    def _at(self, evidence: Sequence[Evidence], place: Sequence[Any]) -> list[Evidence]:
        """A mobile radar has other obstacles at each place."""
        if self.profile.site.latitude is not None or None in place:
            return list(evidence)
        return [
            row
            for row in evidence
            if None in row.data["place"] or not distance_m(*row.data["place"], *place) > _SAME_PLACE_M
        ]

    def learn(self, evidence: Sequence[Evidence], place: Sequence[float] | None = None) -> dict[str, Any]:
        """The packed map by elevation, the number of volumes, and the last day. Without a place, the latest counts."""
        rows = self._at(evidence, place or evidence[-1].data["place"]) if evidence else []
        # A rejection rules out a whole day once its volumes are merged.
        rows = [row for row in rows if not any(self.profile.rejection(self.name, at_s) for at_s in row.data["volumes"])]
        calendar = self.profile.apply.calendar
        days = {day: whole_day(list(own)) for day, own in groupby(rows, key=lambda row: calendar.day_of(row.time_s))}
        learned: dict[float, LearnedSweep] = {}
        for angle_deg, signs in sorted(_by_elevation(days).items(), reverse=True):
            learned[angle_deg] = _learn_sweep(signs, SiteMaps(None, learned, (0, 0)))
        return {
            "learned": {f"{angle_deg:.2f}": sweep.packed() for angle_deg, sweep in learned.items()},
            "n": sum(len(row.data["volumes"]) for row in days.values()),
            "day": max(days, default=None),
        }


def _by_elevation(days: Mapping[int, Evidence]) -> dict[float, dict[int, SweepSigns]]:
    """An antenna's reading jitters, so angles that lie close to a more usual one count as that."""
    parts: dict[float, list[tuple[int, SweepSigns]]] = defaultdict(list)
    for day, row in days.items():
        times_s = row.data["volumes"]
        share = min(1.0, (len({time_s // _ALIKE_S for time_s in times_s}) / len(times_s)))
        for angle_deg, signs in unpacked(row).items():
            parts[angle_deg].append(
                (day, replace(signs, sums={name: sums.times(share) for name, sums in signs.sums.items()}))
            )
    by_angle: dict[float, dict[int, SweepSigns]] = {}
    for angle_deg in sorted(parts, key=lambda angle_deg: (-len(parts[angle_deg]), angle_deg)):
        own = by_angle.setdefault(
            next((usual_deg for usual_deg in by_angle if abs(usual_deg - angle_deg) <= SAME_ELEVATION_DEG), angle_deg),
            {},
        )
        for day, signs in parts[angle_deg]:
            own[day] = added([own[day], signs]) if day in own else signs
    return by_angle


def _learn_sweep(signs: Mapping[int, SweepSigns], higher: SiteMaps) -> LearnedSweep:
    names = {name for day_signs in signs.values() for name in day_signs.sums}
    days = {
        name: sorted(day for day, day_signs in signs.items() if name in day_signs.sums)[-_MOST_DAYS:]
        for name in sorted(names)
    }
    sums = {name: Sums.stacked([signs[day].sums[name] for day in own]) for name, own in days.items()}
    above = higher.learned_at(added(signs[day] for day in days.get("above", [])[-1:]).above_deg or np.inf)
    loss = learn_loss(
        {cast(Sign, name): (np.array(days[name]), by_day) for name, by_day in sums.items() if name != "zdr"},
        np.nan_to_num(above.loss_db) if above else 0.0,
    )
    zdr_db = learn_zdr_bias(_own_zdr(sums.get("zdr", _NO_SIGNS), np.nan_to_num(loss.loss_db)))
    return LearnedSweep(
        loss.loss_db, np.nan_to_num(loss.stderr_db), (2 * loss.start_km).round() / 2, *zdr_db, loss.new_on
    )


def _own_zdr(days: Sums, loss_db: FloatArray) -> Sums:
    """Of rain and snow together, without what follows from the loss of Z."""
    return days.less(np.outer(loss_db, [_ZDR_PER_DBZ, 0])).total(2)
