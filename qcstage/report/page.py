"""The report: one HTML page that needs nothing else, and shows only what the site has."""

import math
import time
from collections.abc import Iterator, Sequence
from datetime import date
from functools import cache, partial
from itertools import islice

import jinja2

from qcstage.common.days import date_of, day_number
from qcstage.common.quantities import (
    ALPHA,
    BEAMWIDTHS,
    GAINS,
    IMAGE_WIDTHS,
    POINTING,
    RADOME_LOSS,
    RECOVERY,
    SQUINT,
    Z_OFFSET,
    ZDR_OFFSET,
)
from qcstage.estimation.applied import applied_on
from qcstage.estimation.choice import choose, with_notes
from qcstage.estimation.history import History
from qcstage.estimation.tally import VOLUMES, tally_of
from qcstage.io.text.dates import format_time
from qcstage.report import evidence_pictures
from qcstage.report.advice import faults_of, last_volume
from qcstage.report.before_after import before_and_after
from qcstage.report.blockage import map_pictures
from qcstage.report.comparisons import against_reference, evidence_of, radome_against_model, sun_against_birdbath
from qcstage.report.corrections import corrections, warnings
from qcstage.report.diagnosis import Health
from qcstage.report.findings import WORST_FIRST, Check
from qcstage.report.hardware import HARDWARE
from qcstage.report.missing_evidence import sources_without_estimate
from qcstage.report.moments import MOMENT_ROWS
from qcstage.report.period import days_with_volumes
from qcstage.report.section import Section
from qcstage.report.series import HEIGHT, VOLUME_DAYS, Panel, Row, Rows, with_error
from qcstage.sources.base import VolumeContext, blend_inputs
from qcstage.sources.birdbath import PROFILE
from qcstage.sources.evidence import NOTE, REFERENCE_SITE, Estimate
from qcstage.sources.melting_layer import BOTTOM, TOP
from qcstage.sources.network import DIFFERENCE
from qcstage.sources.sun.source import Sun
from qcstage.sources.temperature import Temperature
from qcstage.sources.tower import TowerTable
from qcstage.steps.base import step_class
from qcstage.version import __version__
from qcstage.volume.facts import facts_of
from qcstage.volume.plan import Prior

_TOWER_ROWS = {
    "dbz_h_median": ("median Z, H", "dBZ"),
    "dbz_v_median": ("median Z, V", "dBZ"),
    "dbz_h_cov": ("coefficient of variation, H", "ratio"),
    "dbz_v_cov": ("coefficient of variation, V", "ratio"),
    "rhohv_median": ("median ρhv", "ratio"),
}
_OFFSETS = {"zdr_offset": (ZDR_OFFSET, "max_zdr_offset_db"), "z_offset": (Z_OFFSET, "max_z_offset_db")}

# Design: more would fill the page. A report that ends on an earlier day shows earlier ones.
_MOST_OVERPASSES = 6


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qcstage.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"date": date_of, "with_error": with_error}
    return environment


def render(template: str, **values: object) -> str:
    page = _environment().get_template(template)
    return page.render(version=__version__, made=format_time(time.time()), height=HEIGHT, **values)


def render_report(history: History, health: Health, first: int | None, last: int | None) -> str:
    report = _Report(history, rows := Rows(history, first, last))
    tally = tally_of(history, days := days_with_volumes(history, first, last))
    picture = before_and_after(history, tally, days)
    return render(
        "page.html",
        health=health.record(),
        lead=report.lead(health.checks),
        volume_days=VOLUME_DAYS,
        has_earlier_days=rows.has_earlier_days,
        faults=list(faults_of(history, health)),
        last_volume=last_volume(history),
        archive_end=date_of(days[-1]) if days and first is None and last is None else None,
        has_volumes=bool(tally.counts[VOLUMES]),
        why_no_picture=picture if isinstance(picture, str) else "",
        period=report.days and (date_of(report.days[0]), date_of(report.days[-1])),
        in_force=list(in_force(history, health.day)),
        resets=[(format_time(reset.time_s), reset.note) for reset in history.profile.resets],
        rejections=[
            (rejection.source or "all sources", *map(format_time, rejection.span_s), rejection.note)
            for rejection in history.profile.rejections
        ],
        sections=[
            *([] if isinstance(picture, str) else [picture]),
            *corrections(tally, days),
            *warnings(tally),
            *sources_without_estimate(history, tally, days, rows.series),
            *report.offsets(),
            *report.neighbours(),
            *report.blockage(),
            *report.moments(),
            *report.melting_layer(),
            *sun_against_birdbath(rows),
            *report.temperature(),
            *report.limiter(),
            *report.sun(),
            *report.antenna(),
            *report.towers(),
            *report.pairing(),
            *report.overpasses(),
        ],
    )


def in_force(history: History, day: int | None) -> Iterator[tuple[str, str, str]]:
    """What the day's last volume got, or else what it would have got."""
    applied = {} if day is None else applied_on(history, day)
    context = VolumeContext(history.calendar.start_s((day or 0) + 1) - 1, facts_of(history.profile, {}))
    numbered = [name for name in history.profile.steps if step_class(name).value_names]
    for step in (with_notes(choice, {}) for choice in choose(history, context, Prior(), numbered)):
        kind = step_class(step["name"])
        title, shown = kind.title, kind.value_format
        if chosen := applied.get(step["name"]):
            how = f" by the {method} method" if (method := chosen.get("method")) else ""
            yield title, shown.format(chosen["last"]), f"applied{how}, from {chosen['source']}"
        # The other steps' numbers depend on the volume, so without one there is nothing to show.
        elif step["name"].endswith("offset") and "values" in step:
            yield title, shown.format(step["values"]["offset_db"]), f"from {step['source']}"
        elif step["name"].endswith("offset"):
            yield title, "none", "no evidence yet" if day is None else step["reason"]


class _Report:
    def __init__(self, history: History, rows: Rows) -> None:
        self._history, self._profile, self._rows = history, history.profile, rows
        self.days, self._series, self._latest = rows.days, rows.series, rows.latest

    def _section(self, title: str, caption: str, rows: list[Row]) -> Iterator[Section]:
        if panels := self._rows.panels(rows):
            yield Section(title, caption, panels=panels)

    def lead(self, checks: Sequence[Check]) -> list[Panel]:
        """The plot of the worst alarm, or else of the first offset that is watched."""
        shown = (check for check in checks if check.estimate and self._series[check.source, check.quantity])
        listed = [
            (source, quantity)
            for step, (quantity, _) in _OFFSETS.items()
            for source in self._profile.step_sources(step)
        ]

        def rank(check: Check) -> tuple[int, int]:
            series = check.source, check.quantity
            place = listed.index(series) if series in listed else len(listed) + (check.quantity in HARDWARE)
            return WORST_FIRST.index(check.status), place

        check = min(shown, key=rank, default=None)
        if check is None:
            return []
        step = next((name for name, (quantity, _) in _OFFSETS.items() if quantity == check.quantity), "")
        if step:
            return self._rows.panels(
                [self._offset_row(f"{step_class(step).title} from {self._named(check.source)}", check.source, step)]
            )
        unit = {"deg": "degrees", "db": "dB", "km": "km"}.get(check.quantity.rpartition("_")[2], check.quantity)
        return self._rows.panels(
            [self._rows.row(f"{check.quantity} from {check.source}", unit, check.source, check.quantity)]
        )

    def _named(self, source: str) -> str:
        latest = self._latest(source, Z_OFFSET) if source == "pairing" else None
        return f"pairing with {latest.details[REFERENCE_SITE]}" if latest else source

    def _offset_row(self, title: str, source: str, step: str) -> Row:
        quantity, key = _OFFSETS[step]
        limits = _near_limits(self._series[source, quantity], getattr(self._profile.check, key))
        return self._rows.row(title, "dB", source, quantity, limits, step)

    def offsets(self) -> Iterator[Section]:
        for step, (quantity, key) in _OFFSETS.items():
            sources = [
                source
                for (source, name), own in self._series.items()
                if name == quantity and any(estimate.value is not None for estimate in own)
            ]
            rows = [self._offset_row(self._named(source), source, step) for source in sources]
            caption = f"Measured minus true, by source. The limit is ±{getattr(self._profile.check, key):g} dB."
            if latest := step == "z_offset" and self._latest("network", quantity):
                caption += f" The network's offset is {latest.details[NOTE]}."
            yield from self._section(
                step_class(step).title, caption, rows or [Row("as applied", "dB", [], (), self._rows.applied(step))]
            )

    def neighbours(self) -> Iterator[Section]:
        labels = [source for source, name in self._series if name == DIFFERENCE]
        rows = [self._rows.row(f"less {label.partition(':')[2]}", "dB", label, DIFFERENCE) for label in labels]
        yield from self._section(
            "Neighbours", "This radar's Z less each neighbour's, as measured on clear paths.", rows
        )

    def blockage(self) -> Iterator[Section]:
        if self._profile.table("blockage"):
            day = self.days[-1] if self.days else self._history.calendar.day_of(time.time())
            yield from (Section(*picture) for picture in map_pictures(self._history, day))

    def moments(self) -> Iterator[Section]:
        rows = [self._rows.row(title, unit, "moments", name) for name, (title, unit) in MOMENT_ROWS.items()]
        caption = "As measured. The sensitivity and the two shares are of the lowest sweep."
        yield from self._section("The moments", caption, rows)

    def melting_layer(self) -> Iterator[Section]:
        rows = [
            self._rows.row(title, "m", "melting_layer", name)
            for title, name in (("top, which is the freezing level", TOP), ("bottom", BOTTOM))
        ]
        yield from self._section("Melting layer", "These are daily medians, above sea level.", rows)

    def limiter(self) -> Iterator[Section]:
        if not (latest := self._latest("birdbath", RECOVERY)):
            return
        profiles_db = [scan.data.get(PROFILE, []) for scan in evidence_of(self._history, "birdbath", latest.day)]
        yield Section(
            "ZDR by height, and the T/R limiter",
            f"The vertical scans of {date_of(latest.day)}. The offset comes from the gates beyond the limiter's "
            "recovery, which grows as the limiter ages.",
            evidence_pictures.draw_zdr_profile(profiles_db, latest.number),
            panels=self._rows.panels([self._rows.row("range from which ZDR is flat", "km", "birdbath", RECOVERY)]),
        )

    def antenna(self) -> Iterator[Section]:
        most_deg = self._profile.check.max_squint_deg
        for source, title, widths, what in (
            ("sun", "sun hits", IMAGE_WIDTHS, "width of the sun's image"),
            ("box_scan", "box scans", BEAMWIDTHS, "beam width"),
        ):
            row = partial(self._rows.row, source=source)
            rows = [row(f"antenna gain, {name[5].upper()}", "dB", quantity=name) for name in GAINS]
            for name in widths:
                axis, _, channel, _ = name.split("_")
                rows.append(row(f"{what} in {axis}, {channel.upper()}", "degrees", quantity=name))
            for name in SQUINT:
                limits = _near_limits(self._series[source, name], most_deg)
                rows.append(
                    row(f"squint in {name.partition('_')[0]}, H less V", "degrees", quantity=name, limits=limits)
                )
            caption = "A feed that is out of focus widens the beams, lowers the gain, and may part H from V."
            yield from self._section(f"The antenna, from {title}", caption, rows)

    def sun(self) -> Iterator[Section]:
        most_deg = self._profile.check.max_pointing_deg
        row = self._rows.row
        rows = [
            row(f"{name.partition('_')[0]}, reading less true", "degrees", "sun", name, (-most_deg, most_deg))
            for name in POINTING
        ]
        rows += [
            row("transmit path: birdbath less sun", "dB", "sun", "transmit_offset_db"),
            row("hits", "count", "sun", "hits"),
        ]
        yield from self._section("The sun", "It sees the pointing and the receive path.", rows)
        sun, latest = self._history.sources.get("sun"), self._latest("sun", POINTING[0])
        if isinstance(sun, Sun) and latest:
            picture = evidence_pictures.draw_sun_hits(sun, evidence_of(self._history, "sun", latest.day))
            yield Section("Sun hits", f"Of {date_of(latest.day)}, with the losses to gas and rain added back.", picture)
        if scan := self._latest("box_scan", "peak_h_db"):
            picture = evidence_pictures.draw_patterns(evidence_of(self._history, "box_scan", scan.day)[-1])
            rows_ = [
                (name, f"{series[-1].number:.3f}")
                for (source, name), series in self._series.items()
                if source == "box_scan" and series and series[-1].value is not None
            ]
            yield Section(
                "Box scan",
                f"The picture shows the last scan of {date_of(scan.day)}, and the table that day's medians.",
                picture,
                (("quantity", "value"), *rows_),
            )

    def temperature(self) -> Iterator[Section]:
        maker, points = self._history.sources.get("temperature"), {}
        if not isinstance(maker, Temperature):
            return
        curve = self._latest("temperature", ZDR_OFFSET)
        steps = (
            [(day_number(date.fromisoformat(day)), db) for day, db in curve.details.get("steps_db", {}).items()]
            if curve
            else []
        )
        for source in (blend_input.label for blend_input in blend_inputs(self._history.sources, ZDR_OFFSET)):
            pairs = [
                (celsius, offset_db + sum(db for day, db in steps if estimate.day < day))
                for estimate in self._series[source, ZDR_OFFSET]
                if estimate.usable
                for celsius, offset_db in self._against_temperature(maker, estimate)
            ]
            if pairs:
                points[source] = pairs
        if points:
            picture = evidence_pictures.draw_against_temperature(points, curve)
            yield Section(
                "ZDR offset and temperature",
                "Each point is a day, or a box scan. Days before a step of the level are moved to the latest level.",
                picture,
            )

    def _against_temperature(self, maker: Temperature, daily: Estimate) -> list[tuple[float, float]]:
        history = self._history.at_end_of(daily.day)
        if daily.source == "box_scan" and daily.day >= self.days.stop - VOLUME_DAYS:
            return list(zip(*maker.scans(history, daily).tolist(), strict=True))
        return [(celsius, daily.number)] if math.isfinite(celsius := maker.during(history, daily)) else []

    def towers(self) -> Iterator[Section]:
        for number, tower in enumerate(self._profile.tables(TowerTable), 1):
            limits = {name: list(filter(math.isfinite, pair)) for name, pair in tower.limits().items()}
            rows = [
                self._rows.row(*shown, f"tower:{tower.name}", name, limits.get(name, ()))
                for name, shown in _TOWER_ROWS.items()
            ]
            yield from self._section(f"Tower {number}: {tower.name}", "Daily statistics of its dry samples.", rows)

    def pairing(self) -> Iterator[Section]:
        rows = [
            self._rows.row(
                "attenuation ratio α",
                "dB/°",
                "pairing",
                ALPHA,
                (),
                "attenuation" * bool(self._profile.table("pairing")),
            ),
            self._rows.row("radome loss", "dB", "pairing", RADOME_LOSS, (), "wet_radome"),
        ]
        yield from self._section("Attenuation and radome", "What was applied is shown by its daily median.", rows)
        yield from against_reference(self._history, self._rows)
        yield from radome_against_model(self._history, self._rows)

    def overpasses(self) -> Iterator[Section]:
        """The latest first."""
        if not (self._history.runs("satellite") and self.days):
            return
        from qcstage.sources.satellite.source import best_of_each_overpass

        days = self._history.days_with_evidence(self._history.source("satellite"), self.days[0], self.days[-1])
        seen = (
            own for day in days for own in reversed(best_of_each_overpass(evidence_of(self._history, "satellite", day)))
        )
        for overpass in islice((own for own in seen if "samples" in own), _MOST_OVERPASSES):
            yield Section(
                f"Overpass of {format_time(overpass['overpass_s'])}",
                f"The radar less the satellite is {overpass['offset_db']:+.1f} dB, from {overpass['n']} samples of "
                f"{overpass['file']}.",
                evidence_pictures.draw_overpass(overpass),
            )


def _near_limits(series: list[Estimate], most: float) -> list[float]:
    """Far limits would flatten the picture."""
    return [
        limit
        for limit in (-most, most)
        if any(estimate.usable and estimate.number / (limit or 1) > 0.5 for estimate in series)
    ]
