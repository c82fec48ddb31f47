"""The measured times by which `auto` chooses."""

import collections
import contextlib
import time
from collections.abc import Iterator

import torch

from torch_riukf._core.devices import HOST, wait_for

_ENOUGH_RUNS = 3


class Timings:
    """The seconds that a step has taken on each route, at one size of job.

    A route is a back end, "steps" for the faster of `staged` and `eager`, or "host" for `fused` on
    the CPU with data from an accelerator.
    """

    def __init__(self) -> None:
        self.estimates: dict[str, float] = {}
        self.spent = 0.0
        self.backward: dict[str, list[float]] = {}  # of a step, on the fused routes
        self._times: dict[str, collections.deque[float]] = {}
        self._since: collections.Counter[str] = collections.Counter()

    def start(self, route: str, device: torch.device) -> float:
        """Return the time at which a run on that `route` begins, for `stop`."""
        if self._waits(route, device):
            wait_for(device)
        return time.perf_counter()

    def stop(self, route: str, device: torch.device, began: float, steps: float) -> float:
        """Record a run of so many steps, and return its seconds."""
        if self._waits(route, device):
            wait_for(device)
        elif device != HOST:
            self._count_as_untried(route, seconds := self.measured(route) or 0.0)
            return seconds * steps
        self.record(route, (seconds := time.perf_counter() - began) / steps)
        return seconds

    @contextlib.contextmanager
    def time_backward(self, route: str, device: torch.device, steps: int) -> Iterator[None]:
        """Time the first backward passes of a fused route, which then replace the estimate."""
        if len(self.backward.get(route, ())) >= _ENOUGH_RUNS:
            yield
            return
        wait_for(device)
        began = time.perf_counter()
        yield
        wait_for(device)
        if route not in self.backward:
            self._times.pop(route, None)
        self.backward.setdefault(route, []).append((time.perf_counter() - began) / steps)

    def _waits(self, route: str, device: torch.device) -> bool:
        """Tell whether to wait for an accelerator, which only first runs and retries do."""
        if device == HOST:
            return False
        return len(self._times.get(route, ())) < _ENOUGH_RUNS or self._deserves_a_try(route)

    def _deserves_a_try(self, route: str) -> bool:
        """Tell whether the other routes have run for a hundred times as long as this one needs."""
        return self._since[route] > 100 * min(self._times[route])

    def record(self, route: str, seconds: float) -> None:
        self._times.setdefault(route, collections.deque(maxlen=16)).append(seconds)
        self._count_as_untried(route, seconds)

    def _count_as_untried(self, route: str, seconds: float) -> None:
        """Count `seconds` as time in which every other route has not been tried."""
        self._since.update(dict.fromkeys(self._times, seconds))
        self._since[route] = 0

    def measured(self, route: str) -> float | None:
        """Return the best recent time of a step, or None if the route has not run."""
        return min(self._times[route]) if route in self._times else None

    def expected(self, route: str) -> float:
        return self.measured(route) or self.estimates[route]

    def pick(self, *routes: str) -> str:
        return self.ranked(*routes)[0]

    def ranked(self, *routes: str) -> list[str]:
        """Sort the routes from fastest to slowest, but put first one that is due for a try.

        A route that has run fewer than three times is assumed to be faster than it seems. One that
        lost narrowly is tried again now and then, since a busy machine may have spoilt its times.
        """

        def optimistic_seconds(route: str) -> float:
            if (seconds := self.measured(route)) is None:
                return self.estimates[route] / 2
            if len(self._times[route]) < _ENOUGH_RUNS:
                return min(seconds / 2, self.estimates.get(route, seconds))
            return seconds / 3 if self._deserves_a_try(route) else seconds

        return sorted(routes, key=optimistic_seconds)
