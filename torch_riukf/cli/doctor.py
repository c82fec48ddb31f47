"""`riukf doctor`: a report on this installation, to paste into a bug report."""

import contextlib
import importlib.metadata
import logging
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torch_riukf import __version__
from torch_riukf.cli.errors import plain_errors

if TYPE_CHECKING:
    import torch

_PACKAGES = ("torch", "geoopt", "llvmlite", "numpy", "cuda-bindings", "lightning", "hydra-core")


def doctor(
    ptx: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Also write the PTX of the self-test's GPU kernels."),
    ] = None,
) -> None:
    """Report the versions and the devices, and test each back end on each device.

    The result for a GPU replaces the one that the library has cached. The exit code is 1 if a
    test fails.
    """
    with plain_errors():
        if ptx is not None:
            try:
                ptx.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise ValueError(f"cannot make the folder {ptx}: {error.strerror}") from error
        for name, value in _versions():
            print(f"{name:15}{value}", flush=True)
        passed = [_test_device(device, name) for device, name in _devices()]
        if ptx is not None:
            from torch_riukf import selftest

            logging.getLogger("torch_riukf").setLevel(logging.ERROR)
            print("\nPTX of the self-test:")
            for path in selftest.write_ptx(ptx):
                print(f"  {path}", flush=True)
    raise typer.Exit(0 if all(passed) else 1)


def _versions() -> Iterator[tuple[str, str]]:
    """Yield the name and the value of each line about the installation."""
    yield "torch-riukf", __version__
    yield "Python", f"{platform.python_version()} on {platform.platform()}"
    for name in _PACKAGES:
        try:
            yield name, importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            yield name, "not installed"

    import torch

    from torch_riukf.backends.targets import disk_cache

    builds = {"CUDA": torch.version.cuda, "ROCm": torch.version.hip}
    named = [f"{name} {version}" for name, version in builds.items() if version]
    yield "torch's build", ", ".join(named) or "without CUDA"
    try:
        yield "kernel cache", str(disk_cache.folder())
    except OSError as error:
        yield "kernel cache", f"not usable: {error}"


def _devices() -> Iterator[tuple["torch.device", str]]:
    """Yield the CPU and each accelerator, with a description."""
    import torch

    from torch_riukf import LoweringError
    from torch_riukf.backends.targets.cpu.host import host
    from torch_riukf.backends.targets.cuda import driver

    processor = platform.machine()
    with contextlib.suppress(LoweringError):
        processor = host().cpu
    yield torch.device("cpu"), f"{processor}, {torch.get_num_threads()} threads"

    kind = torch.accelerator.current_accelerator(check_available=True)
    for index in range(torch.accelerator.device_count()) if kind else ():
        device, name = torch.device(str(kind), index), "fused takes the host route"
        if driver.supports(device):
            try:
                name = str(driver.gpu_info(device))
            except LoweringError as error:
                name += f", because {error}"
        yield device, name


def _test_device(device: "torch.device", name: str) -> bool:
    """Run and print a device's self-test, and cache a GPU's result. Return whether it passed."""
    from torch_riukf import LoweringError
    from torch_riukf.backends.targets import selftest_process
    from torch_riukf.backends.targets.cuda import device_status, driver

    print(f"\n{device}: {name}", flush=True)
    report = selftest_process.run_selftest(device)
    for check, failure in report.checks.items():
        print(f"  {check:17}{'FAILED: ' + failure if failure else 'passed'}", flush=True)
    if driver.supports(device):
        with contextlib.suppress(LoweringError):  # with no driver, there is nothing to cache
            device_status.cache_report(device, report)
    return not any(report.checks.values())
