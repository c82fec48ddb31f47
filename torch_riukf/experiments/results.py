"""What an experiment found, printed and saved."""

import numbers
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torch_riukf.experiments.commands.jobs import is_first_process


class Result(NamedTuple):
    """What an experiment found. The table's index is not shown; `note` is printed below it."""

    table: pd.DataFrame
    figure: Figure | None = None
    note: str = ""


def report(name: str, result: Result, output: Path) -> None:
    """Write `NAME.csv` and `NAME.png` into `output`, and print the table."""
    if not is_first_process():
        return
    result.table.to_csv(output / f"{name}.csv", index=False)
    if result.figure is not None:
        result.figure.savefig(output / f"{name}.png", dpi=150)

    table = Table(title=name, title_justify="left", box=box.SIMPLE_HEAD)
    for label, column in result.table.items():
        numeric = pd.api.types.is_numeric_dtype(column)
        table.add_column(Text(str(label)), justify="right" if numeric else "left", overflow="fold")
    for row in result.table.itertuples(index=False):
        table.add_row(*[Text(_cell(value)) for value in row])
    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(table)
    if result.note:
        console.print(result.note, soft_wrap=True)
    also = "" if result.figure is None else " and .png"
    console.print(f"Wrote {output / name}.csv{also}", soft_wrap=True)


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{value:.0f}" if 1e3 <= abs(float(value)) < 1e7 else f"{value:.4g}"
    return str(value)
