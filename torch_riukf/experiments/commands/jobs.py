"""How a job of Hydra warns and fails."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from hydra.types import RunMode

import torch_riukf as rk

# A number or a list of them, but no part of a path or of a name.
_NUMBERS = re.compile(r"(?<=[ (\[])(-?\d[\d.e+-]*(?![\w/])(, )?)+…?")


def is_first_process() -> bool:
    """Whether this process writes the run's files. It is known before Lightning has started."""
    names = ("RANK", "SLURM_PROCID", "NODE_RANK", "GROUP_RANK", "LOCAL_RANK")
    return not any(int(os.environ.get(name, 0)) for name in names)


@contextmanager
def plain_warnings(prefix: str) -> Iterator[None]:
    """Show each warning once, in one line. Two that differ only in their numbers count as one."""
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        line = " ".join(str(message).split())
        if (kind := _NUMBERS.sub("#", line)) not in shown:
            shown.add(kind)
            print(f"{prefix}warning: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def plain_failure(prefix: str) -> Iterator[None]:
    """Report in one line what the user can mend, and fail the job.

    A sweep goes on with its other jobs, and then ends with exit status 1.
    """
    try:
        with plain_warnings(prefix):
            yield
    except (ValueError, rk.LoweringError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"{prefix}error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        if HydraConfig.get().mode != RunMode.MULTIRUN:
            sys.exit(1)
        # A launcher may run the job in another process, and only an exception comes back from it.
        raise CompactHydraException("The sweep failed; the errors of its jobs are above.") from None
