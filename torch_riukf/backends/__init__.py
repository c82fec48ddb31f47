"""Ways to run `scan(step, carry, inputs)`. Nothing here knows of Kalman filters.

dispatch   the entry points, which hand a job to eager, compiled, fused, staged/ or auto/
tape/      a user's function, in a real call  →  what it did
trace/     the step, run for one filter       →  a graph of tensor operations
program/   the graph, value by value          →  scalars and loops, in order, with their memory
targets/   the program                        →  machine code, cached on disk, and its launch
"""

from torch_riukf.backends.auto.repeatable import repeatable
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.dispatch import check_backend, make_stepper, run_live, run_step, scan
from torch_riukf.backends.stepper import Stepper
from torch_riukf.backends.tape.frozen import FrozenCalls, record_call

__all__ = [
    "Cache",
    "FrozenCalls",
    "Stepper",
    "check_backend",
    "make_stepper",
    "record_call",
    "repeatable",
    "run_live",
    "run_step",
    "scan",
]
