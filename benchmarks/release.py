"""Times this checkout and the last release, each case in a new process with an empty cache."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import cases
from benchmarks.measure import TimingRow, measure_interleaved

RELEASE = "98b0d48"
ROOT = Path(__file__).parents[1]


def release(device: str) -> Iterator[TimingRow]:
    """Builds and runs on `fused`, beside the last release. It needs the git history."""
    chosen = os.environ.get("RIUKF_CASES")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name in chosen.split(";") if chosen else cases.CASES:
            with _process(name, old) as (before, size), _process(name, str(ROOT)) as (now, _):
                results = measure_interleaved({RELEASE: before, "this checkout": now})
            for runner, result in results.items():
                yield TimingRow(name, runner, *size, result)


@contextlib.contextmanager
def _process(name: str, folder: str) -> Iterator[tuple[Callable[[], None], list[int]]]:
    """Start a case with the library in `folder`. Yield its call, and its filters and steps."""
    command, pipe = [sys.executable, "-P", cases.__file__, name], subprocess.PIPE
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "PYTHONPATH": folder, "RIUKF_CACHE": cache}
        with subprocess.Popen(
            command, env=environment, stdin=pipe, stdout=pipe, text=True
        ) as child:

            def call() -> None:
                print(file=child.stdin, flush=True)
                if not child.stdout.readline():
                    raise RuntimeError(f"the case {name!r} failed with the library in {folder}")

            yield call, list(map(int, child.stdout.readline().split()))
