"""Where the results go, settled before any work is done."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from torch_riukf.io import FileError, atomic_output

STDOUT = Path("-")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


class Targets(NamedTuple):
    """A table for each log or none at all, the folder that holds them, and a plot."""

    tables: list[Path]
    folder: Path | None
    plot: Path | None


def plan(
    logs: Sequence[Path], output: str | None, plot: Path | None, inputs: Sequence[Path]
) -> Targets:
    """The files to write. Refuses any that would replace one of `inputs`, or each other."""
    if plot is not None and plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise FileError(f"{plot}: the name of a plot must end in {', '.join(_PLOT_SUFFIXES)}")
    if output == "":
        raise FileError("-o needs a name")
    tables, folder = [], None
    if output is not None:
        if len(logs) > 1 or output.endswith(("/", os.sep)) or os.path.isdir(output):
            folder = Path(output)
            tables = _tables_in(folder, logs)
        else:
            tables = [Path(output)]

    taken = {_identity(path): f"the input {path}" for path in inputs}
    for path in [*tables, *filter(None, [plot])]:
        if (identity := _identity(path)) in taken:
            raise FileError(f"{path}: would overwrite {taken[identity]}; choose another name")
        taken[identity] = f"the output {path}"
    return Targets(tables, folder, plot)


@contextmanager
def prepared(targets: Targets) -> Iterator[None]:
    """Make the folder and try each file. A new folder that stays empty is removed again."""
    folder = targets.folder
    made = (
        [path for path in [folder, *folder.parents] if not os.path.exists(path)] if folder else []
    )
    try:
        try:
            for path in reversed(made):
                path.mkdir(exist_ok=True)
        except OSError as error:
            raise FileError(f"{folder}: cannot be made: {error.strerror}") from None
        for path in [*targets.tables, *filter(None, [targets.plot])]:
            _try_writing(path)
        yield
    finally:
        for path in made:
            with suppress(OSError):
                path.rmdir()


def name_of(log: Path) -> str:
    return Path(os.path.abspath(log)).name if os.path.isdir(log) else log.stem


def _tables_in(folder: Path, logs: Sequence[Path]) -> list[Path]:
    if not os.path.isdir(folder) and (
        os.path.exists(folder) or folder == STDOUT or folder.suffix.lower() == ".csv"
    ):
        raise FileError(f"{folder}: -o must name a folder here, which gets a table for each log")
    by_stem: dict[str, Path] = {}
    for log in logs:
        # Many file systems ignore case.
        if (stem := name_of(log).casefold()) in by_stem:
            raise FileError(
                f"{by_stem[stem]} and {log} would both be written to {folder / name_of(log)}.csv; "
                "rename one, or run them apart"
            )
        by_stem[stem] = log
    return [folder / f"{name_of(log)}.csv" for log in logs]


def _identity(path: Path) -> object:
    """Equal for two names of one file, whether it exists yet or not."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


class _Abandoned(Exception):
    pass


def _try_writing(path: Path) -> None:
    # Opening a pipe and closing it again would end its reader.
    if path != STDOUT and not (os.path.exists(path) and path.is_fifo()):
        with suppress(_Abandoned), atomic_output(path):
            raise _Abandoned
