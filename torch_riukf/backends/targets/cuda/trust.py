"""Whether this library's kernels may run on a GPU. A self-test on that GPU decides.

The test runs in a child process, because a fault in a kernel spoils the whole CUDA context.
"""

import hashlib
import json
import logging

import torch

from torch_riukf._core.errors import DeviceError
from torch_riukf.backends.targets import child, compiler, store
from torch_riukf.backends.targets.blueprint import slowness
from torch_riukf.backends.targets.cuda import driver
from torch_riukf.backends.targets.progress import Progress
from torch_riukf.backends.trace.tracing import exclusively

_SELF_TEST_SECONDS = 30.0

logger = logging.getLogger("torch_riukf")

# For each device that this process knows about: why kernels may not run there, or None.
_objections: dict[torch.device, str | None] = {}


def may_use(device: torch.device) -> bool:
    """False for a device of another kind, or one that has failed. It starts no self-test."""
    if not driver.serves(device):
        return False
    if device not in _objections:
        try:
            if (verdict := store.read(_key(device))) is not None:
                _settle(device, json.loads(verdict))
        except DeviceError as error:
            withdraw(device, str(error))
    return objection(device) is None


def objection(device: torch.device) -> str | None:
    return _objections.get(device)


def seconds_to_earn(device: torch.device) -> float:
    return 0.0 if device in _objections else _SELF_TEST_SECONDS * slowness()


def require(device: torch.device) -> None:
    """Raise `DeviceError` unless the device has passed its self-test, now or earlier."""
    if device not in _objections:
        with exclusively():
            if may_use(device) and device not in _objections:
                with Progress(f"testing its kernels on {device}. The verdict will be cached"):
                    report = child.self_test(device)
                _settle(device, record(device, report))
    if (cause := _objections.get(device, "it is not a CUDA device")) is not None:
        raise DeviceError(cause)


def record(device: torch.device, report: child.Report) -> str | None:
    """Keep the verdict of a self-test for later processes. Returns its first failure, if any."""
    failures = [f"{check}: {failure}" for check, failure in report.checks.items() if failure]
    verdict = failures[0] if failures else None
    if report.is_final:
        store.write(_key(device), json.dumps(verdict).encode())
    return verdict


def grant(device: torch.device) -> None:
    """Trust the device in this process with no test. That is for the self-test itself."""
    _objections[device] = None


def withdraw(device: torch.device, cause: str) -> None:
    """Use no kernel on the device for the rest of this process, and say so once."""
    if objection(device) is None:
        _objections[device] = cause
        logger.warning(
            "torch_riukf will not run its own kernels on %s (%s). Results stay right, but may come "
            "more slowly. `riukf doctor` tests the device again, and prints a report.",
            *(device, cause),
        )


def _settle(device: torch.device, failure: str | None) -> None:
    if failure is None:
        grant(device)
    else:
        withdraw(device, f"the self-test failed at {failure}")


def _key(device: torch.device) -> str:
    setting = repr((driver.card(device), driver.package_version(), compiler.version()))
    return f"verdict-{hashlib.sha256(setting.encode()).hexdigest()[:48]}"
