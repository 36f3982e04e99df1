"""Commands that fill the store and read it."""

import json
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qcstage.cli.command import (
    JOBS,
    PATH,
    PROFILES,
    command,
    guard,
    load,
    profile_option,
    progress,
    say,
    show,
    show_table,
    warn,
    warn_counted,
    warning,
)
from qcstage.errors import FileError, QcstageError, explained

if TYPE_CHECKING:
    from qcstage.report.diagnosis import Health

# Standard: a monitoring plug-in, as for Nagios, exits with this status when it knows nothing.
_UNKNOWN_STATUS = 3


def _day_option(flag: str, name: str, text: str) -> Callable[[Any], Any]:
    def to_day(_context: click.Context, _option: click.Parameter, when: datetime | None) -> int | None:
        from qcstage.common.days import day_number

        return None if when is None else day_number(when)

    return click.option(flag, name, type=click.DateTime(["%Y-%m-%d"]), metavar="DATE", callback=to_day, help=text)


_FROM = _day_option("--from", "first", "Start at this day, written as 2024-05-31.")
_TO = _day_option("--to", "last", "End with this day.")


def _check_period(first: int | None, last: int | None) -> None:
    if first is not None and last is not None and first > last:
        raise click.UsageError("--from is after --to")


@command
@profile_option()
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=PATH)
@JOBS
def observe(profile_path: str, paths: tuple[Path, ...], jobs: int | None) -> int:
    """Record the evidence in volumes, without correcting them.

    A folder stands for all its files.
    """
    from qcstage.common.workers import local_workers
    from qcstage.estimation.estimates import require_store
    from qcstage.io.parts.groups import HINT, look_like_parts
    from qcstage.io.parts.part import Group
    from qcstage.pipeline.batch_worker import Request, needs_survey, survey, visit_all
    from qcstage.pipeline.paths import expand
    from qcstage.pipeline.recorder import Recorder

    profile = load(profile_path)
    files, parts = expand(paths, pattern=profile.input.pattern), []
    require_store(profile)
    recorder, evidence_counts, notes, failures = Recorder(profile), Counter[str](), Counter[str](), list[int]()
    with local_workers(jobs, warning) as workers, progress(len(files), "observing") as advance:
        volumes, unread = survey(files, profile, workers) if needs_survey(profile) else (None, [])
        firsts = dict.fromkeys(Group((path,)) for path in files) if volumes is None else volumes
        requests = (Request(group, part=part) for group, part in firsts.items())
        for outcome in unread:
            say("error", outcome.messages[0])
            failures.append(FileError.exit_status)
        for group, result in visit_all(requests, profile, None, workers, recorder.flush):
            if isinstance(result, QcstageError):
                say("error", str(result))
                failures += [result.exit_status] * len(group.paths)
            else:
                parts.append(result.part)
                recorder.add(result.observation.records)
                evidence_counts.update(evidence.source for evidence in result.observation.evidence)
                said = [f"{source}: {note}" for source, note in result.observation.notes.items()]
                notes.update(list(dict.fromkeys([*result.observation.warnings, *said])))
            for _ in group.paths:
                advance()
    recorder.finish()
    warn_counted(notes)
    warn([HINT] * (not profile.input.join_parts and look_like_parts(parts)))
    summary = ", ".join(f"{source} {count}" for source, count in sorted(evidence_counts.items())) or "none"
    show([f"{len(files) - len(failures)} of {len(files)} files observed; evidence: {summary}"])
    return 0 if not failures else max(failures) if len(failures) == len(files) else 1


@command
@profile_option()
@_FROM
@_TO
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def estimate(profile_path: str, first: int | None, last: int | None, as_json: bool, as_csv: bool) -> None:
    """List each source's daily estimates."""
    from qcstage.estimation.estimates import list_estimates, open_history, to_csv
    from qcstage.sources.evidence import COLUMNS

    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    _check_period(first, last)
    with open_history(load(profile_path)) as history:
        records = [daily.record() for daily in list_estimates(history, first, last)]
        warn(filter(None, (source.fault() for source in history.sources.values())))
    if as_json or as_csv:
        click.echo(json.dumps(records, indent=1) + "\n" if as_json else to_csv(records), nl=False)
    elif records:
        rows = (
            dict(record)
            | {"usable": "yes" if record["usable"] else "no", "reason": record["reason"] or record.get("note")}
            for record in records
        )
        show_table(COLUMNS, ([row[name] for name in COLUMNS] for row in rows))
    else:
        say("note", "the store has no evidence for these days; apply and observe record it")


@command
@PROFILES
@_day_option("--date", "day", "Judge this day. The default is the latest day with evidence.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--prometheus", is_flag=True, help="Print Prometheus's text format.")
def check(profile_paths: tuple[str, ...], day: int | None, as_json: bool, prometheus: bool) -> int:
    """Judge the health of one radar, or of several.

    The exit status is 0 for ok, 1 for a warning, 2 for critical and 3 for unknown. Of several radars, the worst counts.
    """
    from qcstage.report.diagnosis import worst_of

    if as_json and prometheus:
        raise click.UsageError("give --json or --prometheus, not both")
    sites = [_judge(path, day, is_alone=len(profile_paths) == 1) for path in profile_paths]
    _show_verdict(sites, as_json=as_json, prometheus=prometheus)
    return int(worst_of(sites))


def _judge(profile_path: str, day: int | None, *, is_alone: bool) -> "Health":
    """One radar's trouble, of whatever kind, must not hide the others."""
    from qcstage.estimation.estimates import open_history
    from qcstage.report.diagnosis import health_of, unknown_health

    name = profile_path
    try:
        profile = load(profile_path)
        name = profile.site.name
        with open_history(profile, hurry=True) as history:
            health = health_of(history, day)
        # What can't be printed must fail here, and not among the other radars.
        health.record()
    except Exception as error:
        known = explained(error)
        if click.get_current_context().obj.debug:
            traceback.print_exception(error)
        elif is_alone or known is not error:
            say("error", str(known) if is_alone else f"{profile_path}: {known}")
        return unknown_health(name, known)
    return health


def show_failed_check(arguments: Sequence[str], message: str) -> int:
    """The verdict of a call that judged no radar. Its flags may be wrong, so the format is taken from its words."""
    as_json, prometheus = "--json" in arguments, "--prometheus" in arguments
    if as_json or prometheus:
        from qcstage.report.diagnosis import unknown_health

        _show_verdict([unknown_health("", QcstageError(message))], as_json=as_json, prometheus=prometheus)
    else:
        show([_without_bars(f"UNKNOWN: {message}")])
    return _UNKNOWN_STATUS


def _show_verdict(sites: Sequence["Health"], *, as_json: bool, prometheus: bool) -> None:
    from qcstage.report.diagnosis import worst_of
    from qcstage.report.prometheus import to_prometheus

    worst = worst_of(sites)
    if as_json:
        records = [health.record() for health in sites]
        click.echo(json.dumps(records[0] if len(sites) == 1 else {"status": worst.word, "sites": records}, indent=1))
    elif prometheus:
        click.echo(to_prometheus(sites).encode(), nl=False)
    else:
        if len(sites) > 1:
            names = [health.site for health in sites if health.status is worst]
            show([_without_bars(f"{worst.name}: {len(names)} of {len(sites)} radars: {', '.join(names)}")])
        for health in sites:
            show([""] * (len(sites) > 1))
            _show_health(health)


def _without_bars(text: str) -> str:
    """A monitoring system takes what follows a bar for performance data, on any line."""
    return text.replace("|", "/")


def _show_health(health: "Health") -> None:
    record = health.record()
    faults = [check.message.partition("\n")[0] for check in health.checks if check.source == "profile"]
    summary = faults[0] if faults else record["date"] or "no evidence"
    # A profile that can't be loaded has no name but its path, which the fault names already.
    subject = "" if summary.startswith(f"{health.site}: ") else f"{health.site}, "
    show(map(_without_bars, [f"{health.status.name}: {subject}{summary}", *health.causes]))
    columns = ("status", "source", "quantity", "test", "message")
    show_table(columns, ([_without_bars(result[name]) for name in columns] for result in record["checks"]))
    if health.rejections:
        show(["", "If the evidence behind an alarm is wrong, paste these lines into the profile to rule it out:"])
        # TOML reads this escape as a bar, so the name stays the same.
        show(line.replace("|", r"\u007c") for table in health.rejections for line in ("", *table.split("\n")))


@command
@PROFILES
@_FROM
@_TO
@click.argument("output", metavar="OUT.html", type=PATH)
def report(profile_paths: tuple[str, ...], first: int | None, last: int | None, output: Path) -> None:
    """Write a radar's health and history as one HTML page.

    Without --from, it shows the last year. Give dates for an archive, so that its end is no alarm. With several
    profiles, the page lists the radars, and each radar's own report is written beside it.
    """
    from qcstage.common.workers import local_workers
    from qcstage.estimation.estimates import open_history
    from qcstage.io.writers.atomic import write_text
    from qcstage.report.network import write_network_report
    from qcstage.report.page import render_report
    from qcstage.report.period import health_of_period

    _check_period(first, last)
    if len(profile_paths) > 1:
        with local_workers(None) as workers:
            warn(write_network_report(profile_paths, first, last, output, workers))
        return
    with open_history(load(profile_paths[0])) as history:
        write_text(output, render_report(history, health_of_period(history, first, last), first, last))


@command
@profile_option()
def flux(profile_path: str) -> None:
    """Download the latest solar flux file.

    No other command uses the network.
    """
    from qcstage.sources.sun.flux_download import refresh_flux

    show([refresh_flux(load(profile_path))])


@command
@profile_option()
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=PATH)
@click.option("--count", default=5, show_default=True, type=click.IntRange(1), help="Print at most this many towers.")
def towers(profile_path: str, paths: tuple[Path, ...], count: int) -> None:
    """Find towers that can serve as targets.

    Give the volumes of a few dry days. It prints a [[towers]] table for the profile for each tower.
    """
    guard(paths)
    from qcstage.io.readers.formats import open_volume
    from qcstage.pipeline.paths import expand
    from qcstage.site_setup.draft import tower_tables
    from qcstage.site_setup.tower_finder import TowerFinder
    from qcstage.volume.facts import settle_facts

    profile, files, finder = load(profile_path), expand(paths), TowerFinder()
    with progress(len(files), "searching") as advance:
        for path in files:
            try:
                with open_volume([path]) as source:
                    finder.add(settle_facts(source.volume, profile))
            except FileError as error:
                warning(str(error))
            advance()
    candidates = finder.candidates(count)
    show(tower_tables(candidates) if candidates else ["# No gate is bright and steady enough."])
