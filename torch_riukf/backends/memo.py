"""What the back ends keep from one call to the next."""

from collections.abc import Callable
from typing import Any


class Memo:
    """Traces and running costs for one model, which owns it. A copy or a pickle starts empty."""

    def __init__(self) -> None:
        self.traces: dict[Any, Any] = {}
        self.last: dict[Any, Any] = {}
        self.compiled: Callable[..., Any] | None = None
        self.accounts: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()
