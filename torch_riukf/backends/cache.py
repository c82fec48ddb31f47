"""What the back ends keep from one call to the next."""

from typing import Any

_MAX_ENTRIES = 64


class Cache:
    """The traces and timings of one model, which owns it. A copy or a pickle starts empty."""

    def __init__(self) -> None:
        self._entries: dict[Any, Any] = {}

    def get(self, key: Any) -> Any:
        return self._entries.get(key)

    def put(self, key: Any, value: Any) -> Any:
        """Store `value` and return it. If there are too many entries, the oldest is dropped."""
        self._entries[key] = value
        for oldest in list(self._entries)[:-_MAX_ENTRIES]:
            self._entries.pop(oldest, None)
        return value

    def clear(self) -> None:
        self._entries = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()
