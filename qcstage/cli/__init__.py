"""Arguments, messages and exit statuses. Commands import the rest of the package only when they run."""

import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from qcstage.cli import monitoring, network, regression, setup, unattended, volumes
from qcstage.cli.command import Call, Session, debug_option, say, telling_waits
from qcstage.cli.streams import final_status, protect_streams
from qcstage.errors import explained
from qcstage.version import __version__

# Standard: a shell reports a program that SIGINT ended as 128 plus the signal's number.
_INTERRUPTED_STATUS = 130

# Design: the garbage collector runs only after this many new objects.
_OBJECTS_A_COLLECTION = 50_000


@click.group(context_settings={"help_option_names": ["-h", "--help"]}, params=[debug_option()])
@click.version_option(__version__, prog_name="qcstage")
def qcstage() -> None:
    """Calibrate dual-polarization weather radar volumes."""


for _module in (volumes, monitoring, network, regression, unattended, setup):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            qcstage.add_command(_command)


def run(arguments: Sequence[str], *, own_process: bool = False) -> int:
    session = Session(tuple(arguments), _in_worker if own_process else None)
    try:
        with telling_waits():
            return qcstage.main(list(arguments), "qcstage", standalone_mode=False, obj=session) or 0
    except click.ClickException as error:
        error.show()
        return _failed(arguments, error.format_message(), error.exit_code)
    except click.Abort:
        say("error", "interrupted")
        _failed(arguments, "interrupted", _INTERRUPTED_STATUS)
        return _INTERRUPTED_STATUS
    except Exception as error:
        known = explained(error)
        if not session.debug:
            say("error", str(known))
        status = _failed(arguments, str(known), known.exit_status)
        if session.debug:
            raise
        return status


def _failed(arguments: Sequence[str], message: str, status: int) -> int:
    """`check` owes a monitoring system its verdict and its own status, even if a wrong flag stands before its name."""
    name = next((word for word in arguments if word in qcstage.commands), None)
    return monitoring.show_failed_check(arguments, message) if name == "check" else status


def _in_worker(call: Call) -> int:
    try:
        status = run(call.arguments)
    except Exception:
        # Only --debug lets an error come this far.
        sys.excepthook(*sys.exc_info())
        status = 1
    return final_status(status)


def main() -> NoReturn:
    # Our threads share out sweeps. BLAS would start its own for nothing, and take 30 ms over it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Pydantic would search every installed package for plug-ins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    protect_streams()
    # Imports make many objects and no garbage.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    status = final_status(run(sys.argv[1:], own_process=True))
    # All files are closed. Taking the interpreter apart would add a tenth to a run.
    os._exit(status)
