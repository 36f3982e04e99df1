"""Commands for a first look, and for setting up a site."""

from pathlib import Path

import click

from qcstage.cli.command import PATH, command
from qcstage.cli.messages import show


@command
@click.argument("folder", metavar="[DIR]", default="qcstage-demo", type=PATH)
def demo(folder: Path) -> None:
    """Simulate a radar, correct it, and print the errors."""
    from qcstage.demo import run_demo

    show(run_demo(folder))
