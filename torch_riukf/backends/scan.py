"""Choosing a back end, and running a step on it."""

import logging
import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torch_riukf.backends import compiled, eager
from torch_riukf.backends.fused import execution, tracing
from torch_riukf.backends.fused.errors import LoweringError
from torch_riukf.backends.fused.stepper import Stepper
from torch_riukf.backends.memo import Memo
from torch_riukf.backends.problem import Problem, Step
from torch_riukf.backends.tree import flatten

BACKENDS = ("auto", "eager", "compile", "fused")

logger = logging.getLogger("torch_riukf")

# Rough costs in seconds. They decide only how long a job must be before a kernel is built.
_TRACE = 0.05
_SMALL_STEP, _SMALL_FILTER = 1e-3, 3e-6


class Scanned(NamedTuple):
    carry: Any
    outputs: Any
    backend: str


def check_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")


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
    problem, memo = Problem(step, carry, inputs, length, batch, reverse), memo or Memo()
    if backend == "compile":
        return Scanned(*compiled.run(problem, memo), backend)
    if backend == "fused":
        return Scanned(*execution.run(problem, execution.prepare(problem, memo)), backend)
    if backend == "eager":
        return Scanned(*eager.run(problem), backend)

    account = _account(problem, memo)
    if (plan := _plan_if_worthwhile(problem, memo, account)) is not None:
        return Scanned(*execution.run(problem, plan), "fused")
    began = time.perf_counter()
    result = eager.run(problem)
    account.spent += time.perf_counter() - began
    return Scanned(*result, "eager")


def make_stepper(
    step: Step, carry: Any, inputs: Any, batch: tuple[int, ...], backend: str
) -> Stepper | None:
    """A kernel for one step at a time, or None if that is not asked for or cannot be had."""
    if backend not in ("auto", "fused"):
        return None
    try:
        return Stepper(Problem(step, carry, inputs, 1, batch))
    except LoweringError as error:
        if backend == "fused":
            raise
        logger.info("running eager: %s", error)
        return None


@dataclass
class _Account:
    """`auto` stays on `eager` until the seconds spent there reach the price of a kernel."""

    spent: float = 0.0
    price: float = 4 * _TRACE


def _account(problem: Problem, memo: Memo) -> _Account:
    """Jobs that need different kernels, such as training and validation, save up apart."""
    options = tuple(v for v in vars(problem.step).values() if isinstance(v, str | bool))
    key = type(problem.step), options, torch.is_grad_enabled(), flatten(problem.inputs)[1]
    return memo.accounts.setdefault(key, _Account())


def _plan_if_worthwhile(problem: Problem, memo: Memo, account: _Account) -> execution.Plan | None:
    if tracing.has_saved_tensor_hooks():
        # Checkpointing runs the job twice, and needs the same choice both times.
        logger.info("running eager: saved-tensor hooks are active, as in checkpointing")
        return None
    guess = problem.length * (_SMALL_STEP + math.prod(problem.batch) * _SMALL_FILTER)
    if account.spent + guess < account.price:
        logger.info("running eager: the job is too short to repay a kernel")
        return None
    began = time.perf_counter()
    try:
        plan = execution.prepare(problem, memo, budget=account.spent)
    except execution.NotWorthwhile as verdict:
        account.price = verdict.price - verdict.job + guess
        logger.info("running eager: the job would not repay %.1f s of building", verdict.price)
        return None
    except LoweringError as error:
        account.spent, account.price = 0.0, 20 * (time.perf_counter() - began)
        logger.info("running eager: %s", error)
        return None
    # A step that must be traced whole on every call still has that to repay.
    account.spent, account.price = 0.0, _TRACE if plan.trace.behaviour is None else 0.0
    return plan
