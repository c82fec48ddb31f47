"""Read, filter, write, report: what both commands do."""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from torch_riukf import LoweringError
from torch_riukf.cli.attitude import destinations, report
from torch_riukf.cli.attitude.destinations import STDOUT, Targets
from torch_riukf.cli.attitude.report import Result
from torch_riukf.io import AttitudeWriter, Recording, atomic_output
from torch_riukf.models import Attitude, AttitudeFilter, AttitudeNoise

_ROWS = 2**16  # written between updates of the bar


def run(
    paths: Sequence[Path],
    read: Callable[[Path], Recording],
    targets: Targets,
    smooth: bool,
    backend: str | None,
    noise_file: Path | None,
) -> None:
    noise = AttitudeNoise() if noise_file is None else AttitudeNoise.load(noise_file)
    console = Console(
        stderr=STDOUT in targets.tables, markup=False, emoji=False, highlight=False, soft_wrap=True
    )
    with destinations.prepared(targets), _progress_bar() as bar:
        logs = [read(path) for path in bar.track(paths, description="Reading")]
        trouble: list[list[str]] = [[] for _ in logs]
        estimates, fallback = _estimate(logs, noise, smooth, backend, bar, trouble)
        results = [Result(*each) for each in zip(paths, logs, estimates, trouble, strict=True)]
        if targets.plot is not None:
            from torch_riukf.cli.attitude import figure

            with atomic_output(targets.plot) as stream:
                kind = targets.plot.suffix[1:].lower()
                figure.draw(results, smooth).savefig(stream, format=kind, dpi=130)
        if targets.tables:
            _write_tables(results, targets.tables, bar)
    report.show(console, results, smooth, fallback)
    report.show_files(console, targets, len(results))


def _progress_bar() -> Progress:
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
    trouble: list[list[str]],
) -> tuple[list[Attitude], str | None]:
    """The estimates, and why they did not run fused if that was the default and failed.

    Each log's sensor trouble is added to its list in `trouble`.
    """
    total = sum(map(len, logs)) * (2 if smooth else 1)
    task = bar.add_task("Starting (a first run builds its kernel)", total=total)

    def advance(samples: int) -> None:
        bar.update(task, advance=samples, description="Smoothing" if smooth else "Filtering")

    def on(name: str) -> list[Attitude]:
        attitude = AttitudeFilter(noise, name, on_failure="ignore")
        return attitude.run(
            logs, smooth=smooth, progress=advance, warn=lambda k, text: trouble[k].append(text)
        )

    try:
        return on(backend or "fused"), None
    except LoweringError as error:
        if backend is not None:
            raise
        bar.reset(task, description="Filtering on eager, which is slow")
        return on("eager"), str(error)


def _write_tables(results: list[Result], paths: list[Path], bar: Progress) -> None:
    task = bar.add_task("Writing", total=sum(len(result.log) for result in results))
    for (_, log, estimate, _), path in zip(results, paths, strict=True):
        columns = log.time, estimate.quaternion, estimate.std, estimate.status
        with nullcontext(sys.stdout.buffer) if path == STDOUT else atomic_output(path) as stream:
            writer = AttitudeWriter(stream)
            for begin in range(0, len(log), _ROWS):
                writer.write(*[column[begin : begin + _ROWS] for column in columns])
                bar.advance(task, min(_ROWS, len(log) - begin))
