"""How every command ends when it cannot go on."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer


@contextmanager
def plain_errors() -> Iterator[None]:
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
