"""Reads, filters, writes and reports, for both `riukf attitude` and `riukf demo`."""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from torch_riukf import LoweringError
from torch_riukf.cli.attitude import destinations, report
from torch_riukf.cli.attitude.destinations import STDOUT, Destinations
from torch_riukf.cli.attitude.report import LogResult
from torch_riukf.io import AttitudeWriter, Recording, atomic_output
from torch_riukf.models import Attitude, AttitudeFilter, AttitudeNoise

_ROWS_PER_WRITE = 2**16  # written between updates of the bar


def run(
    paths: Sequence[Path],
    read: Callable[[Path], Recording],
    outputs: Destinations,
    smooth: bool,
    backend: str | None,
    noise_file: Path | None,
) -> None:
    """Read each of `paths` with `read`, filter them as one batch, write the files and report."""
    noise = AttitudeNoise() if noise_file is None else AttitudeNoise.load(noise_file)
    console = Console(
        stderr=STDOUT in outputs.tables, markup=False, emoji=False, highlight=False, soft_wrap=True
    )
    with destinations.prepare(outputs), _progress_bar() as bar:
        logs = [read(path) for path in bar.track(paths, description="Reading")]
        faults: list[list[str]] = [[] for _ in logs]
        estimates, fallback_reason = _estimate(logs, noise, smooth, backend, bar, faults)
        results = [LogResult(*each) for each in zip(paths, logs, estimates, faults, strict=True)]
        if outputs.plot is not None:
            from torch_riukf.cli.attitude import figure

            with atomic_output(outputs.plot) as stream:
                file_format = outputs.plot.suffix[1:].lower()
                figure.draw(results, smooth).savefig(stream, format=file_format, dpi=130)
        if outputs.tables:
            _write_tables(results, outputs.tables, bar)
    report.print_results(console, results, smooth, fallback_reason)
    report.print_files(console, outputs, len(results))


def _progress_bar() -> Progress:
    """Make a progress bar on standard error, which shows only on a terminal."""
    console = Console(stderr=True)
    return Progress(
        "{task.description}",
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )


def _estimate(
    logs: list[Recording],
    noise: AttitudeNoise,
    smooth: bool,
    backend: str | None,
    bar: Progress,
    faults: list[list[str]],
) -> tuple[list[Attitude], str | None]:
    """Filter the logs, and return the estimates with the reason for any fallback to eager.

    The messages on each log's sensor faults are added to its list in `faults`.
    """
    total = sum(map(len, logs)) * (2 if smooth else 1)
    task = bar.add_task("Starting (a first run builds its kernel)", total=total)

    def advance(samples: int) -> None:
        bar.update(task, advance=samples, description="Smoothing" if smooth else "Filtering")

    def run_on(name: str) -> list[Attitude]:
        attitude = AttitudeFilter(noise, name, on_failure="ignore")
        return attitude.run(
            logs, smooth=smooth, progress=advance, warn=lambda k, text: faults[k].append(text)
        )

    # The default is not `auto`, which weighs a build against this one job and so runs a short log
    # on eager. The command's model never changes, so its cached kernel serves every later run.
    # `auto` would also only log why a build failed, and the report has to say it.
    try:
        return run_on(backend or "fused"), None
    except LoweringError as error:
        if backend is not None:
            raise
        bar.reset(task, description="Filtering on eager, which is slow")
        return run_on("eager"), str(error)


def _write_tables(results: list[LogResult], paths: list[Path], bar: Progress) -> None:
    """Write each log's estimates as CSV, to its file or to standard output."""
    task = bar.add_task("Writing", total=sum(len(result.log) for result in results))
    for (_, log, estimate, _), path in zip(results, paths, strict=True):
        columns = log.time, estimate.quaternion, estimate.std, estimate.status
        with nullcontext(sys.stdout.buffer) if path == STDOUT else atomic_output(path) as stream:
            writer = AttitudeWriter(stream)
            for begin in range(0, len(log), _ROWS_PER_WRITE):
                writer.write(*[column[begin : begin + _ROWS_PER_WRITE] for column in columns])
                bar.advance(task, min(_ROWS_PER_WRITE, len(log) - begin))
