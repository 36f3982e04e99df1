"""Commands that work on one volume."""

from pathlib import Path

import click

from qcstage.cli.command import PATH, command, guard, load, profile_option, show, warn


@command
@profile_option(required=False)
@click.argument("inputs", metavar="IN [IN...]", nargs=-1, required=True, type=PATH)
@click.argument("output", metavar="OUT", type=PATH)
@click.option("--redo", is_flag=True, help="Correct a corrected volume again, from its measured fields.")
@click.option(
    "--replay",
    metavar="PROVENANCE",
    type=PATH,
    help="Repeat the run that this provenance records. No profile or store is read.",
)
@click.option("--no-record", is_flag=True, help="Read the store, but add nothing to it.")
@click.option("--strict", is_flag=True, help="Write nothing, and exit with 4, if a step can't run.")
def apply(
    profile_path: str | None,
    inputs: tuple[Path, ...],
    output: Path,
    redo: bool,
    replay: Path | None,
    no_record: bool,
    strict: bool,
) -> None:
    """Correct a volume, and write it as CF/Radial or ODIM.

    Several input files are taken as parts of one volume, each with some of its moments or sweeps.
    """
    if profile_path is None and replay is None:
        raise click.UsageError("Missing option '--profile'.")
    guard(inputs, output)
    from qcstage.pipeline import files
    from qcstage.pipeline.routes import Options, StoreRoute

    options = Options(redo=redo, record=not no_record, strict=strict)
    if replay is not None:
        warn(files.replay(replay, inputs, output, options)["warnings"])
    elif profile_path is not None:
        warn(files.apply_file(inputs, output, StoreRoute(load(profile_path), options))["warnings"])


@command
@click.argument("corrected", metavar="OUT.nc", type=PATH)
@click.option("--plot", metavar="OUT.png", type=PATH, help="Draw the measured and corrected fields into this file.")
@click.option(
    "--sweep", type=click.IntRange(0), help="Draw this sweep, counted from 0. The default is the one that changed most."
)
def explain(corrected: Path, plot: Path | None, sweep: int | None) -> None:
    """Tell what was applied to a volume, and why."""
    if sweep is not None and plot is None:
        raise click.UsageError("--sweep needs --plot")
    guard([corrected], plot)
    from qcstage.pipeline.files import read_provenance
    from qcstage.report import explanation

    provenance = read_provenance(corrected)
    show(explanation.explain(provenance))
    if plot is not None:
        from qcstage.report.sweep_picture import draw_correction

        draw_correction(corrected, provenance, plot, sweep)


@command
@click.argument("corrected", metavar="OUT.nc", type=PATH)
@click.argument("original", metavar="ORIGINAL.nc", type=PATH)
def undo(corrected: Path, original: Path) -> None:
    """Restore a corrected volume to what was measured."""
    guard([corrected], original)
    from qcstage.pipeline import files

    files.undo(corrected, original)
