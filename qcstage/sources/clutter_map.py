"""Each dry sweep's echo as evidence, and the map of clutter that is learned from the latest days of it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from itertools import groupby, islice
from typing import Any, cast

import numpy as np

from qcstage.common.days import date_of, whole_s
from qcstage.common.quantities import pack_integers, unpack_integers
from qcstage.errors import NoEvidenceError
from qcstage.science.arrays import IntArray
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.clutter_map import FEWEST_SWEEPS, DrySums, dry_sums
from qcstage.sources.base import MAP, Past, VolumeContext, angle_key
from qcstage.sources.evidence import VOLUMES, Estimate, Evidence, counted_once
from qcstage.sources.learned_maps import LearnsMap, is_same_place, place_in_evidence, without_jitter
from qcstage.steps.censor import CensorTable
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.echo import Echo
from qcstage.volume.echo_class import packed_clutter, sweep_echo
from qcstage.volume.model import same_elevation
from qcstage.volume.plan import CLUTTER_MAP

# A map rests on the latest days with a dry sweep, at most this many, within this period.
# Judgement: a week evens out the wind and the ducts, and a new wind farm is on the map within four dry days.
_MOST_DAYS, _LOOK_BACK_DAYS = 7, 60

# Judgement: above so many of the lowest elevations, only side lobes see the ground.
_LOWEST_ELEVATIONS, _HIGHEST_DEG = 4, 5.0

# Clutter must have been seen over this long.
# Judgement: rain stays in one place for less.
_LEAST_SPAN_S = 6 * 3600


class ClutterMap(LearnsMap[CensorTable]):
    name = CLUTTER_MAP
    title = "the clutter that dry sweeps have shown"
    waits_for = "dry low sweep that goes all round"
    table_type = CensorTable
    main_quantity = "dry_volumes"

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        low = dict[str, AnalysedSweep]()
        for analysed in sorted(
            analysis.sweeps, key=lambda own: (round(own.sweep.median_elevation_deg, 1), own.sweep.start_s)
        ):
            angle_deg = analysed.sweep.median_elevation_deg
            is_new = analysed.sweep.is_full_circle and angle_deg < _HIGHEST_DEG and not same_elevation(low, angle_deg)
            # A sweep without any echo shows a transmitter that is off, or a turn without Z. It is not dry.
            if is_new and analysed.echo.classes.any() and len(low) < _LOWEST_ELEVATIONS:
                low[angle_key(angle_deg)] = analysed
        sweeps = {
            angle: _packed(sums)
            for angle, own in low.items()
            if (sums := dry_sums(sweep_echo(own.sweep, own.echo), _classes_without_map(own.echo)))
        }
        if sweeps:
            volume = analysis.volume
            yield Evidence(
                volume.start_s,
                "",
                {"place": place_in_evidence(volume.site), VOLUMES: [whole_s(volume.start_s)], "sweeps": sweeps},
            )

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        """A day's sum can't be shared out among other days. Other settings change too little to start a new map."""
        return {"apply.day_starts_utc"}

    def alike(self, rows: list[Evidence]) -> Iterator[list[Evidence]]:
        """Only of one rounded place, so that the order of the volumes can't matter."""
        ordered = sorted(rows, key=lambda row: str(row.data["place"]))
        return (list(group) for _, group in groupby(ordered, key=lambda row: row.data["place"]))

    def merged(self, rows: list[Evidence]) -> dict[str, Any]:
        by_angle = _by_angle(rows)
        return {
            "place": rows[0].data["place"],
            "sweeps": {angle: _packed(DrySums.total(by_angle[angle])) for angle in sorted(by_angle)},
        }

    def for_volume(self, past: Past, quantity: str, context: VolumeContext) -> Estimate:
        """The store keeps the latest map of the days before, and the latest with today."""
        last_day, place = past.last_day_for(context), place_in_evidence(context.site) if context.site else [None, None]
        name = "clutter map" + " with today" * (last_day >= past.calendar.day_of(context.time_s))

        def stored() -> Any:
            recipe = f"{place} {self.recipe}"
            return past.kept_for_days(
                name, self, last_day - _LOOK_BACK_DAYS, last_day, recipe, lambda: self._learn(past, last_day, place)
            )

        learned = cast(dict[str, Any], past.remembered((name, last_day, str(place)), stored))
        if not learned["sweeps"]:
            raise NoEvidenceError(
                f"a map of clutter needs {FEWEST_SWEEPS} dry sweeps over {_LEAST_SPAN_S // 3600} hours, and the store "
                f"has fewer from this place up to {date_of(last_day)}"
            )
        evidence = {"date": date_of(learned["day"]).isoformat(), "n": learned["n"]}
        return Estimate(quantity, None, details=evidence | {MAP: {self.name: learned["sweeps"]}})

    def _learn(self, past: Past, last_day: int, place: Sequence[Any]) -> dict[str, Any]:
        days = list(islice(past.days_with_evidence(self, last_day - _LOOK_BACK_DAYS, last_day), _MOST_DAYS))
        rows = [
            row
            for day in days
            for row in counted_once(past.evidence(self, *past.span_of(day, day)))
            if is_same_place(place, row.data["place"])
        ]
        times_s = [time_s for row in rows for time_s in row.times_s]
        if not rows or np.ptp(times_s) < _LEAST_SPAN_S:
            return {"sweeps": {}}
        by_angle = without_jitter(_by_angle(rows), lambda parts: sum(part.n_sweeps for part in parts))
        totals = {angle: DrySums.total(parts) for angle, parts in by_angle.items()}
        sweeps = {
            angle: packed_clutter(*sums.clutter())
            for angle, sums in sorted(totals.items())
            if sums.n_sweeps >= FEWEST_SWEEPS
        }
        return {"sweeps": sweeps, "n": len(times_s), "day": past.calendar.day_of(max(times_s))}


def _classes_without_map(echo: Echo) -> IntArray:
    """At the gates with a Z. A map must not feed on itself, or the order in which days arrive would matter."""
    classes = echo.classes.copy()
    classes[echo.mapped] = EchoClass.PRECIPITATION
    return classes.compress(classes != EchoClass.NO_ECHO)


def _packed(sums: DrySums) -> list[Any]:
    return [sums.n_sweeps, pack_integers(np.array([np.diff(sums.places, prepend=0), sums.counts, sums.peaks_dbz]))]


def _by_angle(rows: Iterable[Evidence]) -> dict[str, list[DrySums]]:
    by_angle = defaultdict(list)
    for row in rows:
        for angle, (n_sweeps, text) in row.data["sweeps"].items():
            distances, counts, peaks_dbz = unpack_integers(text).reshape(3, -1)
            by_angle[angle].append(DrySums(n_sweeps, np.cumsum(distances), counts, peaks_dbz))
    return by_angle
