"""A message and a progress bar for a build that takes long."""

import logging
import sys
import threading
import time
from types import TracebackType

_PATIENCE = 2.0  # seconds

logger = logging.getLogger("torch_riukf")
announced: set[str] = set()


class Progress:
    """Logs a warning for the first such task that lasts two seconds, and draws a bar on a terminal.

    The builder sets `done`, from 0 to 1. Raising the logger's level above WARNING silences it.
    """

    def __init__(self, task: str = "compiling a kernel for this model. It will be cached") -> None:
        self.done, self._task = 0.0, task
        self._start_time, self._ended = time.perf_counter(), threading.Event()
        self._thread = threading.Thread(target=self._report, daemon=True)

    def __enter__(self) -> "Progress":
        self._thread.start()
        return self

    def __exit__(self, kind: type | None, error: object, traceback: TracebackType | None) -> None:
        self._ended.set()
        self._thread.join()

    def _report(self) -> None:
        """Wait, log, and redraw the bar until the task ends. This runs on its own thread."""
        if self._ended.wait(_PATIENCE) or not logger.isEnabledFor(logging.WARNING):
            return
        # A training builds several kernels, and one announcement serves for them all.
        level = logging.INFO if self._task in announced else logging.WARNING
        announced.add(self._task)
        logger.log(level, "torch_riukf is %s.", self._task)
        if not (sys.stderr and sys.stderr.isatty()):
            return
        while not self._ended.wait(0.2):
            bar, seconds = "#" * round(30 * self.done), time.perf_counter() - self._start_time
            print(f"\r[{bar:.<30}] {self.done:4.0%} {seconds:.0f} s", end="", file=sys.stderr)
        print(f"\r{'':50}\r", end="", file=sys.stderr, flush=True)
