"""Ways to run `scan(step, carry, inputs)`. Nothing here knows of Kalman filters."""

from torch_riukf.backends.fused.errors import LoweringError
from torch_riukf.backends.fused.recorder import is_recording, per_filter, user_call
from torch_riukf.backends.fused.stepper import Stepper
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.scan import check_backend, make_stepper, scan
from torch_riukf.backends.tree import map_tensors

__all__ = [
    "LoweringError",
    "Memo",
    "Stepper",
    "check_backend",
    "is_recording",
    "make_stepper",
    "map_tensors",
    "per_filter",
    "scan",
    "user_call",
]
