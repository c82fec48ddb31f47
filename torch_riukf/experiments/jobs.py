"""How a job of Hydra fails."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from hydra.types import RunMode

from torch_riukf import LoweringError


@contextmanager
def plain_failure(prefix: str) -> Iterator[None]:
    """Report in one line what the user can mend, and fail the job.

    A sweep goes on with its other jobs, and then ends with exit status 1.
    """
    try:
        yield
    except (ValueError, LoweringError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"{prefix}: {' '.join(str(error).splitlines())}", file=sys.stderr)
        if HydraConfig.get().mode != RunMode.MULTIRUN:
            sys.exit(1)
        # A launcher may run the job in another process, and only an exception comes back from it.
        raise CompactHydraException("The sweep failed; the errors of its jobs are above.") from None
