"""Decides and checks where the results go, before any log is read."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from torch_riukf.io import FileError, atomic_output

STDOUT = Path("-")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


class Destinations(NamedTuple):
    """The files to write: a table for each log or none at all, their folder, and a plot."""

    tables: list[Path]
    folder: Path | None
    plot: Path | None


def resolve(
    logs: Sequence[Path], output: str | None, plot: Path | None, inputs: Sequence[Path]
) -> Destinations:
    """Decide the files to write. Refuse any that would replace one of `inputs`, or each other."""
    if plot is not None and plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise FileError(f"{plot}: the name of a plot must end in {', '.join(_PLOT_SUFFIXES)}")
    if output == "":
        raise FileError("-o needs a name")
    tables, folder = [], None
    if output is not None:
        if len(logs) > 1 or output.endswith(("/", os.sep)) or os.path.isdir(output):
            folder = Path(output)
            tables = _table_paths(folder, logs)
        else:
            tables = [Path(output)]

    taken = {_file_identity(path): f"the input {path}" for path in inputs}
    for path in [*tables, *filter(None, [plot])]:
        if (identity := _file_identity(path)) in taken:
            raise FileError(f"{path}: would overwrite {taken[identity]}; choose another name")
        taken[identity] = f"the output {path}"
    return Destinations(tables, folder, plot)


@contextmanager
def prepare(outputs: Destinations) -> Iterator[None]:
    """Create the folder and check that each file can be written.

    On exit, a new folder that is still empty is removed again.
    """
    folder = outputs.folder
    new_folders = (
        [path for path in [folder, *folder.parents] if not os.path.exists(path)] if folder else []
    )
    try:
        try:
            for path in reversed(new_folders):
                path.mkdir(exist_ok=True)
        except OSError as error:
            raise FileError(f"{folder}: cannot be made: {error.strerror}") from None
        for path in [*outputs.tables, *filter(None, [outputs.plot])]:
            _check_writable(path)
        yield
    finally:
        for path in new_folders:
            with suppress(OSError):
                path.rmdir()


def log_name(log: Path) -> str:
    """Return a log's name: that of its folder, or that of its file without the suffix."""
    return Path(os.path.abspath(log)).name if os.path.isdir(log) else log.stem


def _table_paths(folder: Path, logs: Sequence[Path]) -> list[Path]:
    """Name a table in `folder` for each log. Refuse two logs with the same name."""
    if not os.path.isdir(folder) and (
        os.path.exists(folder) or folder == STDOUT or folder.suffix.lower() == ".csv"
    ):
        raise FileError(f"{folder}: -o must name a folder here, which gets a table for each log")
    by_stem: dict[str, Path] = {}
    for log in logs:
        # Many file systems ignore case.
        if (stem := log_name(log).casefold()) in by_stem:
            raise FileError(
                f"{by_stem[stem]} and {log} would both be written to {folder / log_name(log)}.csv; "
                "rename one, or run them apart"
            )
        by_stem[stem] = log
    return [folder / f"{log_name(log)}.csv" for log in logs]


def _file_identity(path: Path) -> object:
    """Return a key that is equal for two names of one file, whether it exists yet or not."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


class _DiscardOutput(Exception):
    """Raised inside `atomic_output`, so that it discards the file."""


def _check_writable(path: Path) -> None:
    """Raise `FileError` if `path` cannot be written, and leave it unchanged."""
    # Opening a pipe and closing it again would end its reader.
    if path != STDOUT and not (os.path.exists(path) and path.is_fifo()):
        with suppress(_DiscardOutput), atomic_output(path):
            raise _DiscardOutput
