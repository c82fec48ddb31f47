"""From a composed configuration to an experiment's printed and saved result."""

import importlib
import inspect
import math
import numbers
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import hydra
import pandas as pd
import rich.progress
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from train.datasets import DataFolder

CONF = Path(__file__).resolve().parents[1] / "conf"

Item = TypeVar("Item")

_SHARED = ("filter", "sigma", "backend", "dtype", "seed", "data")
_KINDS: dict[Any, tuple[tuple[type, ...], str]] = {
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    bool: ((bool,), "true or false"),
}


class Result(NamedTuple):
    """What an experiment found. The table's index is not shown; `note` is printed below it."""

    table: pd.DataFrame
    figure: Figure
    note: str = ""


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """`items`, with a progress bar when there is a terminal to draw it on."""
    console = Console(stderr=True)
    yield from rich.progress.track(
        items, description, total, console=console, transient=True, disable=not console.is_terminal
    )


def require_positive(**values: float) -> None:
    """Refuse a config key that is not a finite number above 0."""
    for key, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{key} must be finite and above 0, got {value}")


def experiments() -> list[str]:
    return sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))


def launch(name: str | None, config: DictConfig, overrides: Iterable[str], output: Path) -> Result:
    """Run the experiment `name`, where `overrides` are the user's `key=value` words."""
    if name is None:
        raise ValueError(f"name an experiment with experiment=NAME: {', '.join(experiments())}")
    run = importlib.import_module(f"train.{name}").run
    parameters = inspect.signature(run, eval_str=True).parameters
    values: dict[str, Any] = {"filter": None, "sigma": None, **_plain(config)}

    chosen = {re.split(r"[=.@]", word.lstrip("+~"))[0] for word in overrides}
    for key in values:
        if key not in parameters and (key in chosen or key not in _SHARED):
            keys = ", ".join(each for each in parameters if each != "output")
            raise ValueError(f"the {name} experiment cannot honour {key}=; its keys are {keys}")
    for key, parameter in parameters.items():
        if key not in values and key != "output":
            raise ValueError(f"the {name} experiment needs a value for {key}")
        types, kind = _KINDS.get(parameter.annotation, ((), ""))
        if types and type(values[key]) not in types:
            raise ValueError(f"{key} must be {kind}, got {values[key]!r}")

    torch.manual_seed(values["seed"])
    values |= {
        "sigma": _sigma_set(values["sigma"]),
        "dtype": getattr(torch, values["dtype"]),
        "data": DataFolder(values["data"]),
        "output": output,
    }
    return run(**{key: values[key] for key in parameters})


def report(name: str, result: Result, output: Path) -> None:
    """Write `NAME.csv` and `NAME.png` into `output`, and print the table."""
    result.table.to_csv(output / f"{name}.csv", index=False)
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
    console.print(f"Wrote {output / name}.csv and .png", soft_wrap=True)


def _plain(config: DictConfig) -> dict[str, Any]:
    values = OmegaConf.to_container(config, resolve=True)
    assert isinstance(values, dict)
    return {str(key): value for key, value in values.items()}


def _sigma_set(node: dict[str, Any] | None) -> Any:
    if node is None:
        return None
    try:
        return hydra.utils.instantiate(node, _convert_="all")
    except hydra.errors.InstantiationException as error:
        raise ValueError(f"sigma: {error.__cause__ or error}") from error


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{value:.0f}" if 1e3 <= abs(float(value)) < 1e7 else f"{value:.4g}"
    return str(value)
