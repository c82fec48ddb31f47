"""Detection of a function that mixes the sigma points or the filters of a batch, as `x[0]` does.

Its first call is taped. The tape is then replayed with some points perturbed, and the results for
the others must stay as they were. So the check does not call the user's code.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.hints import unobserved
from torch_riukf._core.tensor import choose, has_real_values, is_capturing
from torch_riukf._core.tree import flatten, map_tensors
from torch_riukf.backends import Cache, record_call

# Each point is perturbed in three of six trials. So for any two patterns, some trial perturbs the
# first and not the second.
_TRIALS = [[trial in three for three in itertools.combinations(range(6), 3)] for trial in range(6)]
# With many points, some pair shows the mixing in one trial or in its opposite.
_MANY_POINTS, _OPPOSITE_TRIALS = 4096, [_TRIALS[5], [not flag for flag in _TRIALS[5]]]


def call_checked(
    call: Callable[..., Any],
    function: Any,
    name: str,
    cache: Cache,
    batch: torch.Size,
    leading: torch.Size,
    *arguments: Any,
) -> Any:
    """Return `call(x, *rest)`, and warn if it mixes the points `x`, which lead with `leading`.

    `call` runs the user's `function`. The `cache` remembers that it has been checked, and whether
    that was with several filters and with several points for each.
    """
    if torch.compiler.is_compiling():
        return call(*arguments)
    axes = (batch.numel() > 1) | (leading.numel() > batch.numel()) << 1
    checked_function, checked = cache.get(name) or (None, 0)
    x, checked = arguments[0], checked if checked_function == function else 0
    if not axes & ~checked or not has_real_values(x) or is_capturing(x.device):
        return call(*arguments)

    result, tape, has_effects = record_call(call, arguments, is_passive=True)
    cache.put(name, (function, checked | axes))
    # A tape does not follow values through NumPy. Such a function is called, if that is harmless.
    again = call if tape.reads_data and not has_effects else lambda *given: tape.replay(given)
    mixes = False
    # A model that cannot be tried in this way is left unchecked.
    with contextlib.suppress(Exception), unobserved(), torch.no_grad():
        mixes = _mixes(
            lambda points: again(points, *map_tensors(Tensor.clone, arguments[1:])), x, leading
        )
    if mixes:
        cache.put(name, (function, -1))
        warnings.warn(
            f"{name} mixes the sigma points or the filters of a batch, so the results are wrong. "
            "It gets them all at once, on its leading axes: index from the end (x[..., 0], not "
            "x[0]) and reduce over the last axis (x.norm(dim=-1, keepdim=True)), or wrap a "
            "function that is written for one point in rk.pointwise",
            RuntimeWarning,
            stacklevel=1,
        )
    return result


def _mixes(function: Callable[[Tensor], Any], near: Tensor, leading: torch.Size) -> bool:
    """Return whether perturbing some points changes the results of `function` for the others."""
    steps = torch.arange(near.numel(), device=near.device).reshape(near.shape) % 1009
    size = 0.03 * (near.abs() + 0.1)
    x, perturbed = (near + size * (2.4 * steps + phase).to(near.dtype).sin() for phase in (0, 2))

    def results(points: Tensor) -> Tensor:
        return flatten(function(points.clone()))[0][0].reshape(*leading, -1).nan_to_num(0, 0, 0)

    before, filters = results(x), math.prod(leading[1:])
    indices = torch.arange(leading.numel(), device=x.device).reshape(leading)
    patterns = (indices // filters + 7 * (indices % filters)) % len(_TRIALS[0])
    rounding = 64 * torch.finfo(x.dtype).eps * before.abs().flatten(0, -2).amax(0)
    for trial in _TRIALS if leading.numel() < _MANY_POINTS else _OPPOSITE_TRIALS:
        is_perturbed = torch.tensor(trial, device=x.device)[patterns]
        change = (results(choose(is_perturbed, perturbed, x)) - before).abs()
        if bool((change[~is_perturbed] > rounding + 1e-4 * change.flatten(0, -2).amax(0)).any()):
            return True
    return False
