"""What the back ends keep from one call to the next."""

from typing import Any

_MOST_ENTRIES = 48


class Cache:
    """Traces and running costs for one model, which owns it. A copy or a pickle starts empty."""

    def __init__(self) -> None:
        self._entries: dict[Any, Any] = {}

    def get(self, key: Any) -> Any:
        return self._entries.get(key)

    def put(self, key: Any, value: Any) -> Any:
        """Hold `value`, in place of the oldest entry if there are too many. Returns `value`."""
        self._entries[key] = value
        for oldest in list(self._entries)[:-_MOST_ENTRIES]:
            self._entries.pop(oldest, None)
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()
