"""Ways to run `scan(step, carry, inputs)`. Nothing here knows of Kalman filters.

trace/     the step, run for one filter   →  a graph of tensor operations
program/   the graph, value by value      →  scalars and loops, in order, with their memory
targets/   the program                    →  machine code, cached on disk, and its launch
"""

from torch_riukf.backends.devices import resident, resident_constants
from torch_riukf.backends.errors import LoweringError
from torch_riukf.backends.hooks import (
    UserCode,
    is_recording,
    iterate,
    looped,
    may_need_gradient,
    per_filter,
    unrolled,
    user_call,
)
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.scan import check_backend, make_stepper, run_live, run_step, scan
from torch_riukf.backends.stepper import Stepper
from torch_riukf.backends.trace.whole import on_trial
from torch_riukf.backends.tree import map_tensors

__all__ = [
    "LoweringError",
    "Memo",
    "Stepper",
    "UserCode",
    "check_backend",
    "is_recording",
    "iterate",
    "looped",
    "make_stepper",
    "map_tensors",
    "may_need_gradient",
    "on_trial",
    "per_filter",
    "resident",
    "resident_constants",
    "run_live",
    "run_step",
    "scan",
    "unrolled",
    "user_call",
]
