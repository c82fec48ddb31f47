"""Turns the errors that a user can correct into one line and an exit code."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer


@contextmanager
def plain_errors() -> Iterator[None]:
    """Print an error that the user can correct as one line with no traceback, and exit with 1."""
    from torch_riukf import LoweringError

    try:
        yield
    except (ValueError, LoweringError, MemoryError) as error:
        cause = " ".join(str(error).splitlines())
        if isinstance(error, MemoryError):
            cause = "out of memory; run fewer or shorter logs at a time"
        print(f"riukf: error: {cause}", file=sys.stderr)
        raise typer.Exit(1) from None
