"""The command that calibrates a network against itself."""

import json
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import click

from qcstage.cli.command import (
    JOBS,
    PATH,
    PROFILES,
    SCHEDULER,
    command,
    load,
    progress,
    say,
    show,
    show_table,
    warn,
    workers_for,
)
from qcstage.errors import ProfileError


@command
@PROFILES
@click.argument("paths", metavar="FILE_OR_DIR...", nargs=-1, required=True, type=PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@JOBS
@SCHEDULER
def network(
    profile_paths: tuple[str, ...], paths: tuple[Path, ...], as_json: bool, jobs: int | None, scheduler: str | None
) -> int:
    """Find the Z offsets of several radars from the rain that they share.

    Each radar's result goes into its own store. A second run compares only the volumes that are new.
    """
    from qcstage.pipeline.network.radars import Radars, simultaneous, survey
    from qcstage.pipeline.network.run import compare_all, solve_days

    if len(profile_paths) < 2:
        raise click.UsageError("give --profile once for each radar, and for two radars at least")
    told = Counter[tuple[str, str]]()

    def tell(level: str, message: str) -> None:
        if not told[level, message]:
            say(level, message)
        told[level, message] += 1

    radars = Radars(tell)
    for path in profile_paths:
        radars.add(partial(load, path))
    radars.try_stores()
    if len(radars.out) == len(profiles := radars.profiles):
        return radars.faults[0].exit_status
    with workers_for(jobs, scheduler) as workers:
        volumes = survey(profiles, paths, workers, tell)
        pairs = simultaneous(profiles, volumes)
        with progress(len(pairs), "comparing") as advance:
            compare_all(radars, pairs, workers, tell, advance)
    warn(
        f"{profile.origin.label}: none of the files is of this radar"
        for profile, own in zip(profiles, volumes, strict=True)
        if not own
    )
    solution = solve_days(
        radars, sorted({profiles[0].apply.calendar.day_of(volume.part.start_s) for own in volumes for volume in own})
    )
    if as_json:
        click.echo(json.dumps(solution, indent=1))
    else:
        _show(solution)
    if any(isinstance(fault, ProfileError) for fault in radars.faults):
        return ProfileError.exit_status
    return int(any(level == "error" for level, _ in told))


def _show(solution: dict[str, list[dict[str, Any]]]) -> None:
    def number(value: object) -> str:
        return f"{value:.2f}" if isinstance(value, float) else ""

    show_table(
        ("date", "site", "z_offset_db", "stderr", "n", "note"),
        (
            (
                site["date"],
                site["site"],
                number(site["value"]),
                number(site["stderr"]),
                site["n"],
                site["reason"] or site["note"],
            )
            for site in solution["sites"]
        ),
    )
    show([""])
    show_table(
        ("date", "site", "less", "difference_db", "stderr", "n"),
        (
            (pair["date"], *pair["sites"], number(pair["difference_db"]), number(pair["stderr"]), pair["n"])
            for pair in solution["pairs"]
        ),
    )
