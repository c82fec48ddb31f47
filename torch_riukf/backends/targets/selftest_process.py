"""Runs `torch_riukf.selftest` in a child process, and parses its report."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

import torch

COMMAND = (sys.executable, "-P", "-m", "torch_riukf.selftest")
REPORT_PREFIX = "riukf-check "  # begins each line of the report, so that other output does no harm

_TIMEOUT = 900  # seconds
# Errors that may not happen again, and so say nothing lasting about the device.
_TRANSIENT_ERRORS = ("out of memory", "out_of_memory", "alloc_failed", "unavailable")


class SelfTestReport(NamedTuple):
    """The failure of each check, or None if it passed.

    `is_final` is False if another run might give another result. Such a report is not cached.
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
            timeout=_TIMEOUT,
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
    failures = " ".join(filter(None, checks.values())).lower()
    was_stopped = process.returncode in (-1, -2, -9, -15)  # by SIGHUP, SIGINT, SIGKILL or SIGTERM
    # These checks run none of the library's kernels, and so say nothing about them.
    failed_before_kernels = any(
        failure for name, failure in checks.items() if name.startswith(("start", "eager"))
    )
    return SelfTestReport(
        checks,
        not (
            failed_before_kernels
            or was_stopped
            or any(phrase in failures for phrase in _TRANSIENT_ERRORS)
        ),
    )
