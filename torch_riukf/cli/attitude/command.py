"""Defines the flags of `riukf attitude` and `riukf demo`.

The filter is imported only after they are parsed, so that `--help` is quick.
"""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer

from torch_riukf.cli.errors import plain_errors


class Backend(enum.StrEnum):
    FUSED = "fused"
    EAGER = "eager"
    COMPILE = "compile"
    AUTO = "auto"


def _reader_option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def _output_option(text: str) -> Any:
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


def attitude(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...",
            readable=False,
            help="Text tables, spreadsheets, .mat or Parquet files, ROS bags or PX4 logs; or a "
            "folder or a zip with a file for each sensor.",
        ),
    ],
    output: Annotated[
        str | None, _output_option("A CSV file for one log (- is stdout), or a folder for several.")
    ] = None,
    smooth: Smooth = False,
    plot: Plot = None,
    backend: BackendName = None,
    noise: NoiseFile = None,
    columns: Annotated[
        str | None,
        _reader_option(
            "NAMES", "All in order, as time,-,gx,gy,gz,ax,ay,az; or some, as time=Clock,gx=4."
        ),
    ] = None,
    gyro_unit: Annotated[
        str | None,
        _reader_option("UNIT", "rad/s, deg/s, mrad/s, mdeg/s, rpm, or a count: deg/s/16.4."),
    ] = None,
    accel_unit: Annotated[
        str | None, _reader_option("UNIT", "m/s2, g, mg, ft/s2, or a count: g/2048.")
    ] = None,
    time_unit: Annotated[
        str | None, _reader_option("UNIT", "s, ms, us, ns, min, or a tick: 0.1ms.")
    ] = None,
    rate: Annotated[
        float | None, _reader_option("HZ", "Samples a second, in place of stamps.")
    ] = None,
    encoding: Annotated[str | None, _reader_option("NAME", "Such as utf-8 or cp1252.")] = None,
    date_order: Annotated[
        str | None, _reader_option("ORDER", "dmy or mdy, for dates like 01/02/2024.")
    ] = None,
    gyro_axes: Annotated[
        str | None, _reader_option("AXES", "Those that become x, y and z, as y,x,-z.")
    ] = None,
    accel_axes: Annotated[
        str | None, _reader_option("AXES", "Likewise; -x,-y,-z for iOS's signs.")
    ] = None,
    mag_axes: Annotated[
        str | None, _reader_option("AXES", "Likewise, for the magnetometer.")
    ] = None,
    part: Annotated[
        str | None,
        typer.Option(
            "--part", "--topic", metavar="NAMES", help="The files, sheets or topics to read."
        ),
    ] = None,
) -> None:
    """Estimate the orientation at each sample of each LOG, and score it if the log holds truth."""
    with plain_errors():
        from torch_riukf.cli.attitude import destinations, pipeline
        from torch_riukf.io import read_imu
        from torch_riukf.io.formats.discovery import group_recordings
        from torch_riukf.io.options import ReadOptions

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
                gyro_axes=gyro_axes,
                accel_axes=accel_axes,
                mag_axes=mag_axes,
                part=part,
            )

        logs, files = group_recordings(logs, ReadOptions(columns=columns, encoding=encoding))
        outputs = destinations.resolve(logs, output, plot, inputs=[*files, *filter(None, [noise])])
        pipeline.run(logs, read, outputs, smooth, backend and backend.value, noise)


def demo(
    output: Annotated[str | None, _output_option("A CSV file for the orientations.")] = None,
    smooth: Smooth = False,
    plot: Plot = None,
    backend: BackendName = None,
    noise: NoiseFile = None,
) -> None:
    """Simulate a hand-held IMU, filter it and score the result. Needs no file."""
    with plain_errors():
        from torch_riukf.cli.attitude import destinations, pipeline, simulation

        names = [Path("demo")]
        outputs = destinations.resolve(names, output, plot, inputs=[*filter(None, [noise])])
        backend_name = backend and backend.value
        pipeline.run(names, lambda _: simulation.hand_held(), outputs, smooth, backend_name, noise)
