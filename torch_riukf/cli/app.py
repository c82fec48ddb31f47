"""Registers the commands of `riukf`. Each imports what it needs only after parsing its flags."""

import io
import signal
import sys
from typing import Annotated

import typer

from torch_riukf import __version__
from torch_riukf.cli import doctor, experiments
from torch_riukf.cli.attitude.command import attitude, demo

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(attitude)
app.command()(demo)
app.command(context_settings=experiments.PASS_ALL)(experiments.train)
app.command()(experiments.predict)
app.command()(experiments.export)
app.command()(doctor.doctor)


def _show_version(requested: bool) -> None:
    if requested:
        print(f"riukf {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["--help", "-h"]})
def riukf(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Unscented Kalman filters on manifolds: orientation from IMU logs, and your own models."""


def main() -> None:
    """Run the command line. This is the entry point of `riukf`."""
    # Unwind on a kill as on Ctrl-C, so that no partial file is left.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    app(prog_name="riukf")
