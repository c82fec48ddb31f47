"""Ways to run `scan(step, carry, inputs)`. Nothing here knows of Kalman filters.

trace/     the step, run for one filter   →  a graph of tensor operations
program/   the graph, value by value      →  scalars and loops, in order, with their memory
targets/   the program                    →  machine code, cached on disk, and its launch
"""

from torch_riukf.backends.cache import Cache
from torch_riukf.backends.dispatch import check_backend, make_stepper, run_live, run_step, scan
from torch_riukf.backends.stepper import Stepper
from torch_riukf.backends.trace.fused_trace import dry_run

__all__ = [
    "Cache",
    "Stepper",
    "check_backend",
    "dry_run",
    "make_stepper",
    "run_live",
    "run_step",
    "scan",
]
