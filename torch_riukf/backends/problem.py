"""The arguments and the result of one call of `scan`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.devices import device_of
from torch_riukf._core.tree import Structure, flatten, map_tensors, unflatten

Step = Callable[[Any, Any], tuple[Any, Any]]


class Problem(NamedTuple):
    """A step and its data.

    Tensors in `carry` lead with `batch`, and those in `inputs` with `(length, *batch)`.
    """

    step: Step
    carry: Any
    inputs: Any
    length: int
    batch: tuple[int, ...]
    reverse: bool = False

    @property
    def device(self) -> torch.device:
        return device_of(flatten(self.carry)[0])

    def sample(self, step: int) -> Any:
        """Return the inputs of a step, which is counted in the order in which the steps run."""
        return map_tensors(lambda tensor: tensor[~step if self.reverse else step], self.inputs)

    def after(
        self, first: tuple[Any, Any], run: Callable[["Problem"], "ScanResult"]
    ) -> "ScanResult":
        """Do as `resume` does, given the results of the `first` step on `eager`."""
        names = ["eager"]

        def run_rest(rest: Problem) -> tuple[Any, Any]:
            *results, names[0] = run(rest)
            return results[0], results[1]

        return ScanResult(*self.resume([first], run_rest), names[0])

    def resume(
        self, done: list[tuple[Any, Any]], run: Callable[["Problem"], tuple[Any, Any]]
    ) -> tuple[Any, Any]:
        """Let `run` take the steps after those whose results are `done`, and join the outputs."""
        if not done:
            return run(self)
        carry, count = done[-1][0], len(done)
        parts = [map_tensors(lambda tensor: tensor[None], outputs) for _, outputs in done]
        if count < self.length:
            rest = slice(-count) if self.reverse else slice(count, None)
            inputs = map_tensors(lambda tensor: tensor[rest], self.inputs)
            carry, outputs = run(
                self._replace(carry=carry, inputs=inputs, length=self.length - count)
            )
            parts.append(outputs)
        return carry, map_tensors(lambda *t: torch.cat(t[::-1] if self.reverse else t), *parts)


class ScanResult(NamedTuple):
    """The last carry, the stacked outputs of all steps, and the name of the back end that ran."""

    carry: Any
    outputs: Any
    backend: str


FlatResults = tuple[list[Tensor], list[Tensor]]


class FlatStep:
    """A step on plain lists of tensors, so that a loop need not take its trees apart each time."""

    def __init__(self, step: Step, carry: Any, sample: Any) -> None:
        (tensors, self._carry), (_, self._sample) = flatten(carry), flatten(sample)
        self._step, self.carried = step, len(tensors)
        self._outputs: Structure = None  # known after the first step

    def __call__(self, carry: list[Tensor], sample: list[Tensor]) -> FlatResults:
        results = self._step(unflatten(carry, self._carry), unflatten(sample, self._sample))
        outputs, self._outputs = flatten(results[1])
        return flatten(results[0])[0], outputs

    def as_trees(self, carry: list[Tensor], outputs: list[Tensor]) -> tuple[Any, Any]:
        """Put a step's flat results back into the structures that the step returned."""
        return unflatten(carry, self._carry), unflatten(outputs, self._outputs)
