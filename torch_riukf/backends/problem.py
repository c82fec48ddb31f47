"""One call of `scan`."""

from collections.abc import Callable
from typing import Any, NamedTuple

Step = Callable[[Any, Any], tuple[Any, Any]]


class Problem(NamedTuple):
    """Tensors in `carry` lead with `batch`, and those in `inputs` with `(length, *batch)`."""

    step: Step
    carry: Any
    inputs: Any
    length: int
    batch: tuple[int, ...]
    reverse: bool = False


class Scanned(NamedTuple):
    carry: Any
    outputs: Any
    backend: str
