"""Commands for CI."""

import json
import math
from dataclasses import asdict
from pathlib import Path

import click

from qcstage.cli.command import PATH, command, guard, say, show, show_table, warn


def _tolerances(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> dict[str, float]:
    try:
        given = {name or "default": float(value) for name, _, value in (text.rpartition("=") for text in texts)}
    except ValueError:
        given = {"": math.nan}
    if not all(value >= 0 for value in given.values()):
        raise click.BadParameter("write it as 0.05 for all fields, or as ZDR=0.05")
    return given


@command
@click.argument("first", metavar="A.nc", type=PATH)
@click.argument("second", metavar="B.nc", type=PATH)
@click.option(
    "--tolerance",
    "tolerances",
    metavar="[FIELD=]VALUE",
    multiple=True,
    callback=_tolerances,
    help="Allow this difference in one field, or in all. The default is 0.01. It may be given several times.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def compare(first: Path, second: Path, tolerances: dict[str, float], as_json: bool) -> int:
    """Compare two volumes.

    The exit status is 0 if they agree, and 1 if they differ.
    """
    guard([first, second])
    from qcstage.regress import compare as comparing

    differences = comparing.compare(first, second, comparing.Tolerances(tolerances))
    if as_json:
        click.echo(
            json.dumps(
                {
                    "schema_version": 1,
                    "equal": not differences,
                    "differences": [asdict(difference) for difference in differences],
                },
                indent=1,
            )
        )
    elif differences:
        rows = (
            [
                difference.name,
                difference.message,
                difference.largest,
                difference.mean,
                *(asdict(difference.worst).values() if difference.worst else [None] * 4),
            ]
            for difference in differences
        )
        show_table(
            ("name", "difference", "largest B - A", "mean", "sweep", "azimuth_deg", "elevation_deg", "range_m"), rows
        )
    else:
        show(["the volumes agree"])
    return int(bool(differences))


@command
@click.argument("path", metavar="SUITE.toml", type=PATH)
@click.option("--update", is_flag=True, help="Rewrite the references that differ, and print what changed.")
@click.option("--junit", metavar="F", type=PATH, help="Write the results as JUnit XML.")
def regress(path: Path, update: bool, junit: Path | None) -> int:
    """Compare a test suite's results with its references."""
    guard([path], junit)
    from qcstage.io.writers.atomic import write_text
    from qcstage.regress.suite import Verdict, load_suite, run_suite, to_junit

    (suite, notices), verdicts = load_suite(path), []
    warn(notices)
    for verdict in run_suite(suite, path.parent, update=update):
        show([f"{verdict.status}: {verdict.name}", *(f"  {line}" for line in verdict.lines)])
        verdicts.append(verdict)
    if not verdicts:
        verdicts.append(Verdict(path.name, "error", [f"{path}: has no cases; add a [[cases]] table"], 0.0))
        say("error", verdicts[0].lines[0])
    if junit:
        write_text(junit, to_junit(path.stem, verdicts))
    return int(any(verdict.status in ("failed", "error") for verdict in verdicts))
