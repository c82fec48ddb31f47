"""python -m benchmarks [SECTION...]: print the tables, and write them with a plot."""

import argparse
import csv
import os
from pathlib import Path

import torch
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table

from benchmarks.measure import TimingRow
from benchmarks.sections import SECTIONS

COLUMNS = ("case", "runner", "B", "T", "µs", "speed-up", "first call, s", "peak MB")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--device", default="cpu", help="where this library runs, such as cuda")
    parser.add_argument("--cores", type=int, help="how many cores every library gets (Linux)")
    parser.add_argument("--output", type=Path, default=Path("outputs/bench"))
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}; got {', '.join(unknown)}")
    if torch.device(options.device).type == "cuda" and not torch.cuda.is_available():
        parser.error("this torch sees no CUDA device")
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))[: options.cores]
        os.sched_setaffinity(0, cores)
        torch.set_num_threads(len(cores))

    console = Console(width=110)
    console.print(f"{torch.get_num_threads()} cores, torch {torch.__version__} on {options.device}")
    console.print("µs is per filter and step. A speed-up is over the first row of its case.")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.sections or SECTIONS:
        if not (rows := list(SECTIONS[name](options.device))):
            console.print(f"{name}: left out, as it needs a device or a tool that is not here")
            continue
        header, *body = (
            _timing_table(rows) if isinstance(rows[0], TimingRow) else _plain_table(rows)
        )
        table = Table(*header, title=f"{name}: {SECTIONS[name].__doc__}")
        for cells in body:
            table.add_row(*cells)
        console.print(table)
        with (options.output / f"{name}.csv").open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream).writerows([header, *body])
        if name == "batches":
            _plot(rows).savefig(options.output / "batches.png", dpi=130)


def _plain_table(rows: list[dict[str, object]]) -> list[list[str]]:
    """Format dictionaries as a header and rows of text."""
    return [list(rows[0]), *[list(map(str, row.values())) for row in rows]]


def _timing_table(rows: list[TimingRow]) -> list[list[str]]:
    """Format timings as a header and rows of text, with speed-ups over each case's first row."""
    baselines = {row.case: row for row in reversed(rows)}
    return [list(COLUMNS)] + [
        [
            *map(str, row[:4]),
            f"{row.microseconds:.4g}",
            f"{baselines[row.case].microseconds / row.microseconds:.2f}",
            f"{row.result.first:.2f}",
            f"{row.result.megabytes:.0f}",
        ]
        for row in rows
    ]


def _plot(rows: list[TimingRow]) -> Figure:
    """Plot the time for each filter and step against the batch size."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for color, runner in enumerate(dict.fromkeys(row.runner for row in rows)):
        for dtype, style in (("float32", "o-"), ("float64", "s--")):
            line = [r for r in rows if (r.runner, r.case) == (runner, f"{dtype}, B = {r.filters}")]
            points = [r.filters for r in line], [r.microseconds for r in line]
            axes.loglog(*points, style, color=f"C{color}", label=f"{runner}, {dtype}")
    axes.set(
        xlabel="filters in the batch", ylabel="µs per filter and step", title="The flat workload"
    )
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
