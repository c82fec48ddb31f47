"""The commands and their flags. The work is imported only once they are parsed."""

import enum
import io
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from torch_riukf import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


class Backend(enum.StrEnum):
    FUSED = "fused"
    EAGER = "eager"
    COMPILE = "compile"
    AUTO = "auto"


def _reading(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Where a log does not say")


def _output(text: str) -> Any:
    return typer.Option("--output", "-o", metavar="OUT", help=text)


Smooth = Annotated[
    bool, typer.Option("--smooth", help="Let each estimate draw on later samples too.")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="PNG", help="Save a plot, as .png, .pdf or .svg.")
]
BackendName = Annotated[
    Backend | None,
    typer.Option(
        metavar="NAME", help="fused, eager, compile or auto. By default fused, if it can be built."
    ),
]
NoiseFile = Annotated[
    Path | None,
    typer.Option(
        "--noise", metavar="JSON", readable=False, help="Your own noise parameters for the model."
    ),
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"riukf {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["--help", "-h"]})
def riukf(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Orientation from IMU logs, by an unscented Kalman filter on a manifold."""


@app.command()
def attitude(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...",
            readable=False,
            help="Text tables or BROAD's .mat files: gyro, accelerometer, optional magnetometer.",
        ),
    ],
    output: Annotated[
        str | None, _output("A CSV file for one log (- is stdout), or a folder for several.")
    ] = None,
    smooth: Smooth = False,
    plot: Plot = None,
    backend: BackendName = None,
    noise: NoiseFile = None,
    columns: Annotated[
        str | None,
        _reading(
            "NAMES", "All in order, as time,-,gx,gy,gz,ax,ay,az; or some, as time=Clock,gx=4."
        ),
    ] = None,
    gyro_unit: Annotated[
        str | None, _reading("UNIT", "rad/s, deg/s, mrad/s, mdeg/s or rpm.")
    ] = None,
    accel_unit: Annotated[str | None, _reading("UNIT", "m/s2, g, mg or ft/s2.")] = None,
    time_unit: Annotated[str | None, _reading("UNIT", "s, ms, us, ns or min.")] = None,
    rate: Annotated[float | None, _reading("HZ", "Samples a second, in place of stamps.")] = None,
    encoding: Annotated[str | None, _reading("NAME", "Such as utf-8 or cp1252.")] = None,
    date_order: Annotated[
        str | None, _reading("ORDER", "dmy or mdy, for dates like 01/02/2024.")
    ] = None,
) -> None:
    """Estimate the orientation at each sample of each LOG, and score it if the log holds truth."""
    with _plain_errors():
        from torch_riukf.cli import destinations, work
        from torch_riukf.io import read_imu

        def read(path: Path) -> Any:
            return read_imu(
                path,
                columns=columns,
                gyro_unit=gyro_unit,
                accel_unit=accel_unit,
                time_unit=time_unit,
                rate=rate,
                encoding=encoding,
                date_order=date_order,
            )

        targets = destinations.plan(logs, output, plot, inputs=[*logs, *filter(None, [noise])])
        work.run(logs, read, targets, smooth, backend and backend.value, noise)


@app.command()
def demo(
    output: Annotated[str | None, _output("A CSV file for the orientations.")] = None,
    smooth: Smooth = False,
    plot: Plot = None,
    backend: BackendName = None,
    noise: NoiseFile = None,
) -> None:
    """Simulate a hand-held IMU, filter it and score the result. Needs no file."""
    with _plain_errors():
        from torch_riukf.cli import destinations, simulation, work

        names = [Path("demo")]
        targets = destinations.plan(names, output, plot, inputs=[*filter(None, [noise])])
        backend_name = backend and backend.value
        work.run(names, lambda _: simulation.hand_held(), targets, smooth, backend_name, noise)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Report what the user can mend in one line, with no traceback."""
    from torch_riukf import LoweringError

    try:
        yield
    except (ValueError, LoweringError, MemoryError) as error:
        cause = " ".join(str(error).splitlines())
        if isinstance(error, MemoryError):
            cause = "out of memory; run fewer or shorter logs at a time"
        print(f"riukf: error: {cause}", file=sys.stderr)
        raise typer.Exit(1) from None


def main() -> None:
    # Unwind on a kill as on Ctrl-C, so that no partial file is left.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    app(prog_name="riukf")
