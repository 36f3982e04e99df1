"""Commands that run unattended on many volumes."""

import json
import signal
import threading
import time
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qcstage.cli.command import (
    JOBS,
    PATH,
    SCHEDULER,
    command,
    load,
    profile_option,
    progress,
    say,
    show,
    warn_counted,
    warning,
    workers_for,
)

if TYPE_CHECKING:
    from qcstage.pipeline.batch_worker import Outcome

_OUT = click.option(
    "--out", "folder", metavar="DIR", required=True, type=PATH, help="Write the corrected volumes into this folder."
)


@command
@profile_option()
@_OUT
@click.argument("paths", metavar="FILE_OR_DIR...", nargs=-1, required=True, type=PATH)
@JOBS
@SCHEDULER
def batch(profile_path: str, folder: Path, paths: tuple[Path, ...], jobs: int | None, scheduler: str | None) -> int:
    """Correct many volumes.

    A volume is skipped if its output exists and would come out the same.
    """
    from qcstage.pipeline.batch import Batch

    pool = workers_for(jobs, scheduler)
    work, counts, warnings = Batch(load(profile_path), paths, folder), Counter[str](), Counter[str]()

    def count(outcome: "Outcome") -> None:
        counts[outcome.status] += 1
        if outcome.status == "failed":
            say("error", outcome.messages[0])
        else:
            warnings.update(outcome.messages)

    with pool as workers:
        with progress(len(work.files), "reading") as advance:
            for outcome in work.visit(workers, advance):
                count(outcome)
        warnings.update(work.hints())
        with progress(len(work.rest), "correcting") as advance:
            for outcome in work.correct_rest(workers):
                count(outcome)
                advance()
    # The store may have failed after the last volume, so that no provenance tells of it.
    warnings.update([fault for fault in work.store_faults if fault not in warnings])
    warn_counted(warnings)
    show([f"{counts['written']} written, {counts['current']} already current, {counts['failed']} failed"])
    return int(counts["failed"] > 0)


@command
@profile_option()
@_OUT
@click.argument("source", metavar="IN_DIR", type=PATH)
@click.option("--poll", is_flag=True, help="Look at the folder every second, as a network mount needs.")
@click.option(
    "--settle",
    "settle_s",
    metavar="SECONDS",
    default=2.0,
    show_default=True,
    type=click.FloatRange(0),
    help="Take a file once it has not changed for this long.",
)
@click.option("--json", "as_json", is_flag=True, help="Write the log as JSON, with one object on each line.")
def watch(profile_path: str, folder: Path, source: Path, poll: bool, settle_s: float, as_json: bool) -> None:
    """Correct volumes as they arrive in a folder.

    It starts with those that are already there, and runs until it gets SIGTERM or Ctrl-C.
    """
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda _number, _frame: stop.set())
    from qcstage.common.workers import local_workers
    from qcstage.estimation.estimates import record
    from qcstage.estimation.store import StoreUnavailableError
    from qcstage.pipeline.watch import Watcher

    profile = load(profile_path)
    watcher = Watcher(profile, source, folder, settle_s, say)
    try:
        record(profile, [])
    except StoreUnavailableError as error:
        warning(str(error))
    say("note", f"watching {source} for volumes of {profile.site.name}; outputs go to {folder}")
    with local_workers(1, warning) as workers:
        for outcome in watcher.run(workers, stop, poll=poll):
            if outcome.status != "current":
                _log(outcome, as_json)


def _log(outcome: "Outcome", as_json: bool) -> None:
    from qcstage.io.text.dates import format_time

    now, steps = (format_time(time.time()), {step["name"]: step.get("source", "skipped") for step in outcome.steps})
    if as_json:
        paths = {"input": str(outcome.source), "output": outcome.output and str(outcome.output)}
        click.echo(
            json.dumps(
                {"time": now, "status": outcome.status, **paths, "steps": steps, "messages": list(outcome.messages)}
            )
        )
    elif outcome.status == "failed":
        show([f"{now} failed {outcome.messages[0]}"])
    else:
        show(
            [
                "; ".join(
                    [
                        f"{now} written {outcome.output}",
                        *(f"{name}: {source}" for name, source in steps.items()),
                        *outcome.messages,
                    ]
                )
            ]
        )
