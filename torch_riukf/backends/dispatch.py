"""The entry points, which run a step on the back end that their caller names.

For the name "auto", `auto/choice.py` chooses one.
"""

import logging
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.devices import HOST, device_of
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.hints import ForceEager, current_observer, observed_by
from torch_riukf._core.tensor import is_capturing, runs_directly
from torch_riukf._core.tree import flatten
from torch_riukf.backends import compiled, eager, fused
from torch_riukf.backends.auto import choice, costs, repeatable
from torch_riukf.backends.auto.stepwise import Stepwise
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import FlatResults, Problem, ScanResult, Step
from torch_riukf.backends.staged.runner import runner_for
from torch_riukf.backends.stepper import Stepper
from torch_riukf.backends.targets.registry import has_target
from torch_riukf.backends.trace.staleness import StepCheck
from torch_riukf.backends.trace.tracing import has_saved_tensor_hooks

BACKENDS = ("auto", "eager", "compile", "fused", "staged")

_LIVE_STEPS = 10_000  # that a stream is expected to take

logger = logging.getLogger("torch_riukf")


def check_backend(backend: str, allowed: tuple[str, ...] = BACKENDS) -> None:
    if backend not in allowed:
        raise ValueError(f"backend must be one of {allowed}, got {backend!r}")


def scan(
    step: Step,
    carry: Any,
    inputs: Any,
    length: int,
    batch: tuple[int, ...],
    backend: str,
    *,
    reverse: bool = False,
    cache: Cache | None = None,
    taken: tuple[Any, Any] | None = None,
) -> ScanResult:
    """Run `carry, outputs[k] = step(carry, inputs[k])` for each of `length` steps.

    Tensors in `carry` lead with `batch`, and those in `inputs` with `(length, *batch)`. The step
    treats the members of the batch apart, keeps the carry's shapes, and never branches on data.
    `taken` is the result of the first step, if the caller has taken that.
    """
    check_backend(backend)
    problem, cache = Problem(step, carry, inputs, length, tuple(batch), reverse), cache or Cache()
    if taken is None:
        return _run(problem, backend, cache)
    return problem.after(taken, lambda rest: _run(rest, backend, cache))


def _for_size(step: Step, backend: str) -> tuple[str, str | None]:
    """Return the back end that runs a step, and any other name under which it does so.

    A step that `has_large_matrices` leaves them to BLAS and LAPACK, and so has no use for a kernel.
    """
    if backend in ("auto", "staged") and getattr(step, "has_large_matrices", False):
        return "eager", "staged" if backend == "staged" else None
    return backend, None


def _run(problem: Problem, backend: str, cache: Cache) -> ScanResult:
    backend, name = _for_size(problem.step, backend)
    if backend == "fused":
        plan = fused.prepare(check := StepCheck(problem, cache))
        return ScanResult(*check.finish(partial(fused.run, plan=plan), check.first_alike), backend)
    if backend == "auto" and runs_directly() and not is_capturing(problem.device):
        return choice.run(problem, cache)
    if backend == "staged" and _can_stage(problem.carry):
        steps = _AlwaysStaged(problem.step, problem.carry, problem.sample(0), problem.batch, cache)
        return ScanResult(*eager.run_flat(problem, steps), steps.backend)
    if torch.compiler.is_compiling():
        return ScanResult(*eager.run(problem), "eager")
    with observed_by(current_observer() or ForceEager()):
        if backend == "compile":
            return ScanResult(*compiled.run(problem, cache), backend)
        return ScanResult(*eager.run(problem), name or "eager")


def run_step(
    step: Step, carry: Any, sample: Any, batch: tuple[int, ...], backend: str, cache: Cache
) -> tuple[Any, Any]:
    """Run one step for a caller who has the loop, on "staged", "eager", or the faster of them."""
    if not runs_directly() or current_observer() is not None:
        return step(carry, sample)
    return run_live(step, carry, sample, batch, backend, cache, 1)[:2]


def run_live(
    step: Step,
    carry: Any,
    sample: Any,
    batch: tuple[int, ...],
    backend: str,
    cache: Cache,
    expected: int = _LIVE_STEPS,
    known: dict[Any, Any] | None = None,
) -> ScanResult:
    """Do as `run_step` does, when about `expected` such steps will follow.

    The result also names the back end that ran. A caller whose step changes only with the shapes
    of its arguments may keep a dict for `known`, which saves looking at the step each time.
    """
    (backend, name), (tensors, layout) = _for_size(step, backend), flatten((carry, sample))
    is_auto = backend == "auto" and not is_capturing(device_of(tensors))
    if not is_auto and not (backend == "staged" and _can_stage(carry)):
        with observed_by(ForceEager()):
            return ScanResult(*step(carry, sample), name or "eager")
    known, key = (
        {} if known is None else known,
        (layout, *[(t.shape, t.dtype, t.device) for t in tensors]),
    )
    if (steps := known.get(key)) is None:
        arguments = step, carry, sample, tuple(batch), cache
        steps = known[key] = (
            Stepwise(*arguments, expected) if is_auto else _AlwaysStaged(*arguments)
        )
    if isinstance(steps, Stepwise):
        steps.by_size = repeatable.is_worth_a_kernel(cache, type(step), expected)
    results = steps(tensors[: steps.flat.carried], tensors[steps.flat.carried :])
    carry, outputs = steps.flat.as_trees(*results)
    return ScanResult(carry, outputs, steps.backend)


def _can_stage(carry: Any) -> bool:
    """Tell whether `staged` can run here. If not, `eager` makes the same calls."""
    return not has_saved_tensor_hooks() and has_target(device_of(flatten(carry)[0]))


class _AlwaysStaged:
    """Steps on `staged`, with kernels that are built at once, whatever they cost."""

    def __init__(
        self, step: Step, carry: Any, sample: Any, batch: tuple[int, ...], cache: Cache
    ) -> None:
        self._runner, self._batch = runner_for(step, carry, sample, batch, cache), batch
        self.flat = self._runner.flat

    @property
    def backend(self) -> str:
        return "eager" if self._runner.plan is None else "staged"

    def __call__(self, carry: list[Tensor], sample: list[Tensor]) -> FlatResults:
        runner, batch = self._runner, self._batch
        results, log = runner.step(carry, sample, batch)
        if log is not None and has_target(runner.device):
            runner.adopt(runner.trace(carry, sample, batch, log), batch)
        return results


def make_stepper(
    step: Step, carry: Any, inputs: Any, batch: tuple[int, ...], backend: str
) -> Stepper | None:
    """Return a fused kernel for one step at a time, if that is asked for or is best.

    It calls the user's functions a few more times, so they should be frozen.
    """
    problem, backend = Problem(step, carry, inputs, 1, batch), _for_size(step, backend)[0]
    if problem.device != HOST:
        if backend == "fused":
            raise LoweringError(f"a stream on {problem.device} runs on staged or eager, not fused")
        return None
    if backend != "auto":
        return (
            Stepper(problem, fused.prepare(StepCheck(problem, Cache())))
            if backend == "fused"
            else None
        )
    try:
        plan = fused.prepare(StepCheck(problem, Cache()))
        seconds = costs.estimates(problem, {"fused": plan})
        return Stepper(problem, plan) if seconds["fused"] < seconds["steps"] else None
    except Warning:
        raise
    except Exception as error:
        level = logging.INFO if isinstance(error, LoweringError) else logging.WARNING
        logger.log(level, "not running fused: %s", error)
        return None
