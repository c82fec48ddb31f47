"""Tracks whether this library's kernels are enabled on each GPU. A self-test on the GPU decides.

The test runs in a child process, because a fault in a kernel spoils the whole CUDA context.
"""

import contextlib
import hashlib
import json
import logging
import math
import platform
import time

import filelock
import torch

from torch_riukf._core.errors import DeviceError
from torch_riukf.backends.targets import compiler, disk_cache, selftest_process
from torch_riukf.backends.targets.build_plan import machine_slowdown
from torch_riukf.backends.targets.cuda import driver
from torch_riukf.backends.targets.progress import Progress
from torch_riukf.backends.trace.tracing import exclusively

_SELFTEST_SECONDS = 30.0
_PAUSE_SECONDS = 60.0  # after the device has run out of memory

logger = logging.getLogger("torch_riukf")

# For each device that this process knows about: why kernels may not run there, or None.
_disabled_reasons: dict[torch.device, str | None] = {}
_paused_until: dict[torch.device, float] = {}


def may_use(device: torch.device) -> bool:
    """Return False for a device of another kind, or a disabled one. This starts no self-test."""
    if not driver.supports(device):
        return False
    if device not in _disabled_reasons:
        try:
            if (cached := disk_cache.read(_cache_key(device))) is not None:
                _apply_result(device, json.loads(cached))
        except DeviceError as error:
            disable_device(device, str(error))
    return disabled_reason(device) is None


def disabled_reason(device: torch.device) -> str | None:
    """Return why the device is disabled, or None if it is not."""
    if time.monotonic() > _paused_until.get(device, math.inf):
        _paused_until.pop(device, None)
        enable_device(device)
    return _disabled_reasons.get(device)


def pending_selftest_seconds(device: torch.device) -> float:
    """Estimate the time of the device's self-test, or return 0 if its result is known."""
    return 0.0 if device in _disabled_reasons else _SELFTEST_SECONDS * machine_slowdown()


def ensure_tested(device: torch.device) -> None:
    """Run the self-test unless its result is known. Raise `DeviceError` if disabled."""
    if device not in _disabled_reasons:
        with exclusively():
            if may_use(device) and device not in _disabled_reasons:
                with Progress(f"testing its kernels on {device}. The verdict will be cached"):
                    _apply_result(device, _test_once_on_this_machine(device))
    if device not in _disabled_reasons or disabled_reason(device) is not None:
        raise DeviceError(disabled_reason(device) or "it is not a CUDA device")


def _test_once_on_this_machine(device: torch.device) -> str | None:
    """Run the self-test, or wait for another process that runs it. Return its first failure."""
    key, began = f"{_cache_key(device)}-{platform.node()}", time.time()
    with contextlib.ExitStack() as stack:
        try:
            lock = filelock.FileLock(disk_cache.folder() / f"{key}.lock")
            stack.enter_context(lock.acquire(selftest_process.TIMEOUT + 30))
        except filelock.Timeout:
            return "start: the test of another process did not end"
        except (OSError, NotImplementedError) as error:
            logger.info("each process runs a self-test, as they cannot share a lock: %s", error)
        ended, failure = json.loads(disk_cache.read(key) or "[0, null]")
        if ended < began:
            failure = cache_report(device, selftest_process.run_selftest(device))
            disk_cache.write(key, json.dumps([time.time(), failure]).encode())
        return failure


def cache_report(device: torch.device, report: selftest_process.SelfTestReport) -> str | None:
    """Cache a self-test's result for later processes, if it is final. Return its first failure."""
    failures = [f"{check}: {failure}" for check, failure in report.checks.items() if failure]
    first_failure = failures[0] if failures else None
    if report.is_final:
        disk_cache.write(_cache_key(device), json.dumps(first_failure).encode())
    return first_failure


def enable_device(device: torch.device) -> None:
    """Allow kernels on the device in this process, with no test. The self-test needs this."""
    _disabled_reasons[device] = None


def disable_device(device: torch.device, cause: str) -> None:
    """Use no kernel on the device for the rest of this process, and log one warning.

    A device that has passed its test and then lacks memory is only paused.
    """
    if disabled_reason(device) is None:
        if device in _disabled_reasons and "OUT_OF_MEMORY" in cause:
            _paused_until[device] = time.monotonic() + _PAUSE_SECONDS
            cause += f"; it tries again in {_PAUSE_SECONDS:.0f} s"
        _disabled_reasons[device] = cause
        logger.warning(
            "torch_riukf will not run its own kernels on %s (%s). Results stay right, but may come "
            "more slowly. `riukf doctor` tests the device again, and prints a report.",
            *(device, cause),
        )


def _apply_result(device: torch.device, failure: str | None) -> None:
    if failure is None:
        enable_device(device)
    else:
        disable_device(device, f"the self-test failed at {failure}")


def _cache_key(device: torch.device) -> str:
    """Return the key of a self-test's result: a hash of the card, the driver and the library."""
    setting = repr((driver.gpu_info(device), driver.package_version(), compiler.version()))
    return f"verdict-{hashlib.sha256(setting.encode()).hexdigest()[:48]}"
