"""The report: one HTML page that needs nothing else, and shows only what the site has."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import jinja2

from qcstage.common.days import date_of
from qcstage.common.quantities import ALPHA, POINTING, RADOME_LOSS, Z_OFFSET, ZDR_OFFSET
from qcstage.estimation.choice import choose, with_notes
from qcstage.estimation.estimates import applied_on, list_estimates
from qcstage.estimation.history import History
from qcstage.io.text.dates import format_time
from qcstage.report import closeups
from qcstage.report.advice import faults_of, last_volume
from qcstage.report.blockage import map_pictures
from qcstage.report.diagnosis import health_of
from qcstage.report.figures import blank_figure, embedded
from qcstage.report.health import tower_limits
from qcstage.report.series import Row, draw_series
from qcstage.sources.base import Source, VolumeContext, blend_inputs
from qcstage.sources.evidence import Estimate, Evidence
from qcstage.sources.melting_layer import BOTTOM, TOP
from qcstage.sources.sun.source import Sun
from qcstage.sources.temperature import Temperature
from qcstage.steps.base import step_class
from qcstage.version import __version__
from qcstage.volume.radar_facts import facts_of

_TOWER_ROWS = {
    "dbz_h_median": ("median Z, H", "dBZ"),
    "dbz_v_median": ("median Z, V", "dBZ"),
    "dbz_h_cov": ("coefficient of variation, H", "ratio"),
    "dbz_v_cov": ("coefficient of variation, V", "ratio"),
    "rhohv_median": ("median ρhv", "ratio"),
}
_MOST_PICTURES = 40
_SCORES = ("mean_difference_db", "standard_deviation_db", "correlation")


@dataclass(frozen=True)
class Section:
    title: str
    caption: str
    picture: str
    table: tuple[tuple[str, ...], ...] = ()


def render(template: str, **values: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qcstage.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"date": date_of, "with_error": lambda each: f"{each.number:+.2f} ± {each.stderr or 0:.2f}"}
    return environment.get_template(template).render(version=__version__, made=format_time(time.time()), **values)


def render_report(history: History, first: int | None, last: int | None) -> str:
    report = _Report(history, list_estimates(history, first, last), first, last)
    health = health_of(history, last)
    return render(
        "page.html",
        health=health.record(),
        faults=list(faults_of(history, health)),
        last_volume=last_volume(history),
        period=report.days and (date_of(report.days[0]), date_of(report.days[-1])),
        in_force=list(in_force(history, health.day)),
        resets=[(format_time(each.time_s), each.note) for each in history.profile.resets],
        rejections=[
            (each.source or "all sources", *map(format_time, each.span_s), each.note)
            for each in history.profile.rejections
        ],
        sections=[
            *report.offsets(),
            *report.blockage(),
            *report.melting_layer(),
            *report.sun(),
            *report.temperature(),
            *report.towers(),
            *report.pairing(),
            *report.pictures(),
        ],
    )


def in_force(history: History, day: int | None) -> Iterator[tuple[str, str, str]]:
    """What the day's last volume got, or else what it would have got."""
    applied = {} if day is None else applied_on(history, day)
    context = VolumeContext(history.calendar.start_s((day or 0) + 1) - 1, facts_of(history.profile, {}))
    numbered = [name for name in history.profile.steps if step_class(name).value_names]
    for step in (with_notes(each, {}) for each in choose(history, context, numbered)):
        kind = step_class(step["name"])
        title, shown = kind.title, kind.value_format
        if chosen := applied.get(step["name"]):
            yield title, shown.format(chosen["last"]), f"applied, from {chosen['source']}"
        # The other steps' numbers depend on the volume, so without one there is nothing to show.
        elif step["name"].endswith("offset") and "values" in step:
            yield title, shown.format(step["values"]["offset_db"]), f"from {step['source']}"
        elif step["name"].endswith("offset"):
            yield title, "none", "no evidence yet" if day is None else step["reason"]


class _Report:
    def __init__(self, history: History, estimates: list[Estimate], first: int | None, last: int | None) -> None:
        self._history, self._profile = history, history.profile
        self._series: dict[tuple[str, str], list[Estimate]] = defaultdict(list)
        for each in estimates:
            if each.value is not None:
                self._series[each.source, each.quantity].append(each)
        stored = history.stored_days()
        self.days = range(max(stored.start, first or 0), stored.stop if last is None else min(stored.stop, last + 1))
        self._applied = {day: applied_on(history, day) for day in self.days}

    def _applied_in(self, step: str) -> dict[int, float]:
        return {day: steps[step]["median"] for day, steps in self._applied.items() if step in steps}

    def _section(self, title: str, caption: str, rows: list[Row]) -> Iterator[Section]:
        if rows := [row for row in rows if row.estimates or row.applied]:
            resets_s = [each.time_s for each in self._profile.resets]
            yield Section(title, caption, draw_series(rows, self.days, resets_s))

    def _latest(self, source: str, quantity: str) -> Estimate | None:
        return next((each for each in reversed(self._series[source, quantity]) if each.usable), None)

    def _evidence(self, source: str, day: int) -> list[Evidence]:
        history = self._history.at_end_of(day)
        return history.evidence(history.sources[source], *history.span_of(day, day))

    def offsets(self) -> Iterator[Section]:
        check, towers = self._profile.check, [f"tower:{each.name}" for each in self._profile.table("towers")]
        for step, quantity, most_db in (
            ("zdr_offset", ZDR_OFFSET, check.max_zdr_offset_db),
            ("z_offset", Z_OFFSET, check.max_z_offset_db),
        ):
            applied = self._applied_in(step)
            rows = [
                Row(
                    f"tower {towers.index(source) + 1}" if source in towers else source,
                    "dB",
                    series,
                    _near_limits(series, most_db),
                    applied,
                )
                for (source, name), series in self._series.items()
                if name == quantity and series
            ]
            caption = f"Measured minus true, by source. The limit is ±{most_db:g} dB."
            yield from self._section(
                step_class(step).title, caption, rows or [Row("as applied", "dB", [], (), applied)]
            )

    def blockage(self) -> Iterator[Section]:
        if self._profile.table("blockage"):
            day = self.days[-1] if self.days else self._history.calendar.day_of(time.time())
            yield from (Section(*each) for each in map_pictures(self._history, day))

    def melting_layer(self) -> Iterator[Section]:
        rows = [
            Row(title, "m", self._series["melting_layer", name])
            for title, name in (("top, which is the freezing level", TOP), ("bottom", BOTTOM))
        ]
        yield from self._section("Melting layer", "These are daily medians, above sea level.", rows)

    def sun(self) -> Iterator[Section]:
        most_deg = self._profile.check.max_pointing_deg
        rows = [
            Row(
                f"{name.partition('_')[0]}, reading less true",
                "degrees",
                self._series["sun", name],
                (-most_deg, most_deg),
            )
            for name in POINTING
        ]
        rows += [
            Row("transmit path: birdbath less sun", "dB", self._series["sun", "transmit_offset_db"]),
            Row("antenna gain, H", "dB", self._series["sun", "gain_h_db"]),
            Row("hits", "count", self._series["sun", "hits"]),
        ]
        yield from self._section("The sun", "It sees the pointing and the receive path.", rows)
        sun, latest = self._history.sources.get("sun"), self._latest("sun", POINTING[0])
        if isinstance(sun, Sun) and latest:
            picture = closeups.draw_sun_hits(sun, self._evidence("sun", latest.day))
            yield Section("Sun hits", f"Of {date_of(latest.day)}, with the losses to gas and rain added back.", picture)
        if scan := self._latest("box_scan", "peak_h_db"):
            picture = closeups.draw_patterns(self._evidence("box_scan", scan.day)[-1])
            rows_ = [
                (name, f"{series[-1].number:.3f}")
                for (source, name), series in self._series.items()
                if source == "box_scan" and series
            ]
            yield Section("Box scan", f"The last of {date_of(scan.day)}.", picture, (("quantity", "value"), *rows_))

    def temperature(self) -> Iterator[Section]:
        maker, points = self._history.sources.get("temperature"), {}
        if not isinstance(maker, Temperature):
            return
        for source in (each.label for each in blend_inputs(self._history.sources, ZDR_OFFSET)):
            pairs = [
                (maker.during(self._history, each), each.number)
                for each in self._series[source, ZDR_OFFSET]
                if each.usable
            ]
            if pairs := [each for each in pairs if math.isfinite(each[0])]:
                points[source] = pairs
        if points:
            picture = closeups.draw_against_temperature(points, self._latest("temperature", ZDR_OFFSET))
            yield Section("ZDR offset and temperature", "Each point is a day.", picture)

    def towers(self) -> Iterator[Section]:
        for number, tower in enumerate(self._profile.table("towers"), 1):
            limits = {
                name: [each for each in pair if each > 0 and (each <= 1 or name != "rhohv_median")]
                for name, pair in tower_limits(tower).items()
            }
            rows = [
                Row(*shown, self._series[f"tower:{tower.name}", name], limits.get(name, ()))
                for name, shown in _TOWER_ROWS.items()
            ]
            yield from self._section(f"Tower {number}: {tower.name}", "Daily statistics of its dry samples.", rows)

    def pairing(self) -> Iterator[Section]:
        rows = [
            Row(
                "attenuation ratio α",
                "dB/°",
                self._series["pairing", ALPHA],
                (),
                self._applied_in("attenuation") if self._profile.table("pairing") else {},
            ),
            Row("radome loss", "dB", self._series["pairing", RADOME_LOSS], (), self._applied_in("wet_radome")),
        ]
        yield from self._section("Attenuation and radome", "What was applied is shown by its daily median.", rows)
        if latest := self._latest("pairing", "delta_z0_db"):
            day = {each.quantity: each for each in self._history.at_end_of(latest.day).estimates("pairing", latest.day)}
            if "fitted_correlation" not in day:
                return
            scores = [
                (name, *(f"{day[f'{name}_{score}'].number:.2f}" for score in _SCORES))
                for name in ("uncorrected", "fixed", "fitted")
            ]
            table = (("correction", "mean difference (dB)", "standard deviation (dB)", "correlation"), *scores)
            picture = closeups.draw_regression(self._evidence("pairing", latest.day), day.get(ALPHA))
            yield Section(
                "Pairing", f"The regression of {date_of(latest.day)}, and its scores on held-out pairs.", picture, table
            )

    def pictures(self) -> Iterator[Section]:
        """Those that the sources draw themselves, the latest first."""
        for name, source in self._history.sources.items():
            if type(source).pictures is not Source.pictures and self.days:
                days = self._history.days_with_evidence(source, self.days[0], self.days[-1])
                for picture in islice(
                    (each for day in days for each in source.pictures(self._evidence(name, day))), _MOST_PICTURES
                ):
                    figure = blank_figure(3.8)
                    picture.draw(figure)
                    yield Section(picture.title, picture.caption, embedded(figure))


def _near_limits(series: list[Estimate], most: float) -> list[float]:
    """Far limits would flatten the picture."""
    return [
        limit for limit in (-most, most) if any(each.usable and each.number / (limit or 1) > 0.5 for each in series)
    ]
