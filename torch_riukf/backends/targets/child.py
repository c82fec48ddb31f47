"""Running `torch_riukf.selftest` in a child process, and reading its report."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

import torch

COMMAND = (sys.executable, "-P", "-m", "torch_riukf.selftest")
MARK = "riukf-check "  # begins each line of the report, so that other output does no harm

_PATIENCE = 900  # seconds
# What says more about the moment than about the device.
_PASSING = ("out of memory", "out_of_memory", "alloc_failed", "unavailable")


class Report(NamedTuple):
    """For each check, what went wrong, or None. A report that is not final may go otherwise."""

    checks: dict[str, str | None]
    is_final: bool


def self_test(device: torch.device) -> Report:
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    environment.pop("TORCH_ALLOW_TF32_CUBLAS_OVERRIDE", None)
    if getattr(sys, "frozen", False) or not sys.executable:
        return Report({"start": "this program has no Python interpreter to run it"}, False)
    try:
        child = subprocess.run(
            [*COMMAND, str(device)],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_PATIENCE,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return Report({"start": str(error)}, False)

    # A check is announced before it runs, so that a crash has a name.
    lines = [line.removeprefix(MARK) for line in child.stdout.splitlines() if line.startswith(MARK)]
    checks: dict[str, str | None] = dict(map(json.loads, lines))
    if child.returncode or not checks:
        last_words = " ".join(child.stderr.strip().splitlines()[-1:])
        crash = f"the process ended with code {child.returncode} {last_words}".strip()
        checks[next(reversed(checks), "start")] = crash
    said = " ".join(filter(None, checks.values())).lower()
    was_stopped = child.returncode in (-1, -2, -9, -15)  # by SIGHUP, SIGINT, SIGKILL or SIGTERM
    # These checks run none of the library's kernels, and so say nothing about them.
    too_early = any(
        failure for name, failure in checks.items() if name.startswith(("start", "eager"))
    )
    return Report(checks, not (too_early or was_stopped or any(sign in said for sign in _PASSING)))
