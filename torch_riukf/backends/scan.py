"""Running a step on the back end that was asked for."""

import logging
import math
from typing import Any

import torch

from torch_riukf._tensor import runs_directly
from torch_riukf.backends import auto, compiled, eager, fused, staged
from torch_riukf.backends.errors import LoweringError
from torch_riukf.backends.hooks import Reference, current_watcher, watching
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.problem import Problem, Scanned, Step
from torch_riukf.backends.stepper import Stepper
from torch_riukf.backends.trace.tracing import has_saved_tensor_hooks
from torch_riukf.backends.tree import map_tensors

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
    memo: Memo | None = None,
) -> Scanned:
    """Run `carry, outputs[k] = step(carry, inputs[k])` for each of `length` steps.

    Tensors in `carry` lead with `batch`, and those in `inputs` with `(length, *batch)`. The step
    treats the members of the batch apart, keeps the carry's shapes, and never branches on data.
    """
    check_backend(backend)
    problem, memo = Problem(step, carry, inputs, length, tuple(batch), reverse), memo or Memo()
    if backend == "fused":
        plan = fused.prepare(problem, memo)
        return Scanned(*fused.run(problem, plan, plan.build(problem)), backend)
    if backend == "auto" and runs_directly():
        return auto.run(problem, memo)
    if backend == "staged" and not has_saved_tensor_hooks():
        first = map_tensors(lambda tensor: tensor[0], inputs)
        step = _always_staged(step, carry, first, problem.batch, memo)
        return Scanned(*eager.run(problem._replace(step=step)), backend)
    if torch.compiler.is_compiling():
        return Scanned(*eager.run(problem), "eager")
    with watching(current_watcher() or Reference()):
        if backend == "compile":
            return Scanned(*compiled.run(problem, memo), backend)
        return Scanned(*eager.run(problem), "eager")


def run_step(
    step: Step, carry: Any, sample: Any, batch: tuple[int, ...], backend: str, memo: Memo
) -> tuple[Any, Any]:
    """One step for a caller who has the loop: on "staged", "eager", or "auto" for the faster."""
    if not runs_directly() or current_watcher() is not None:
        return step(carry, sample)
    return run_live(step, carry, sample, batch, backend, memo, 1)[:2]


def run_live(
    step: Step,
    carry: Any,
    sample: Any,
    batch: tuple[int, ...],
    backend: str,
    memo: Memo,
    expected: int = _LIVE_STEPS,
) -> Scanned:
    """The same, and the back end that ran, when about `expected` such steps will follow."""
    if backend == "auto":
        steps = auto.Stepwise(step, carry, sample, tuple(batch), memo, expected)
        carry, outputs = steps(carry, sample)
        return Scanned(carry, outputs, steps.backend)
    if backend == "staged" and not has_saved_tensor_hooks():
        carry, outputs = _always_staged(step, carry, sample, tuple(batch), memo)(carry, sample)
        return Scanned(carry, outputs, backend)
    with watching(Reference()):
        return Scanned(*step(carry, sample), "eager")


def _always_staged(step: Step, carry: Any, sample: Any, batch: tuple[int, ...], memo: Memo) -> Any:
    runner = staged.runner_for(step, carry, sample, batch, memo)

    def take_step(carry: Any, sample: Any) -> Any:
        results, log = runner.step(carry, sample, batch)
        if log is not None:
            runner.adopt(runner.trace(carry, sample, batch, log), batch)
        return results

    return take_step


def make_stepper(
    step: Step, carry: Any, inputs: Any, batch: tuple[int, ...], backend: str
) -> Stepper | None:
    """A fused kernel for one step at a time, or None if that is not asked for or is not best."""
    problem = Problem(step, carry, inputs, 1, batch)
    if backend != "auto":
        return Stepper(problem, fused.prepare(problem, Memo())) if backend == "fused" else None
    try:
        plan = fused.prepare(problem, Memo(), cautious=True)
        costs = auto.estimates(plan, math.prod(batch))
        return Stepper(problem, plan) if costs["fused"] < costs["steps"] else None
    except Warning:
        raise
    except Exception as error:
        level = logging.INFO if isinstance(error, LoweringError) else logging.WARNING
        logger.log(level, "not running fused: %s", error)
        return None
