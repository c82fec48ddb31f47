"""Runs `torch_riukf.selftest` in a child process, and parses its report."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

import torch

COMMAND = (sys.executable, "-P", "-m", "torch_riukf.selftest")
REPORT_PREFIX = "riukf-check "  # begins each line of the report, so that other output does no harm

WRONG_NUMBERS = "are off by"  # in the failure of a check whose results are wrong
TIMEOUT = 300  # seconds; half of the time for which NCCL lets the other processes of a job wait


class SelfTestReport(NamedTuple):
    """The failure of each check, or None if it passed.

    Only a pass, or a kernel that gave wrong numbers, `is_final`. An error or a crash may be the
    fault of one machine or of one moment, so such a report is not cached.
    """

    checks: dict[str, str | None]
    is_final: bool


def run_selftest(device: torch.device) -> SelfTestReport:
    """Run the self-test on a device. A crash is reported as a failure of the check in progress."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    environment.pop("TORCH_ALLOW_TF32_CUBLAS_OVERRIDE", None)
    if getattr(sys, "frozen", False) or not sys.executable:
        return SelfTestReport({"start": "this program has no Python interpreter to run it"}, False)
    try:
        process = subprocess.run(
            [*COMMAND, str(device)],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return SelfTestReport({"start": str(error)}, False)

    # A check is announced before it runs, so that a crash has a name.
    lines = [
        line.removeprefix(REPORT_PREFIX)
        for line in process.stdout.splitlines()
        if line.startswith(REPORT_PREFIX)
    ]
    checks: dict[str, str | None] = dict(map(json.loads, lines))
    if process.returncode or not checks:
        last_error = " ".join(process.stderr.strip().splitlines()[-1:])
        crash = f"the process ended with code {process.returncode} {last_error}".strip()
        checks[next(reversed(checks), "start")] = crash
    # A check of `eager` runs none of the library's kernels, and comes first.
    name, failure = next((pair for pair in checks.items() if pair[1]), ("", None))
    is_final = failure is None or (WRONG_NUMBERS in failure and not name.startswith("eager"))
    return SelfTestReport(checks, is_final)
