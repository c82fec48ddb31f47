"""These tests run on a CUDA device if there is one, and `test_stand_in.py` runs them without."""

import os

import pytest
import torch

ON_STAND_IN = "RIUKF_STAND_IN" in os.environ

if ON_STAND_IN:
    from tests.backends.targets.cuda import stand_in_device
    from tests.backends.targets.cuda.stand_in_driver import StandInDriver
    from torch_riukf.backends.targets.cuda import device_status

    _driver = StandInDriver().install()


@pytest.fixture
def device(monkeypatch):
    """A device on which kernels may run."""
    if ON_STAND_IN:
        monkeypatch.setattr(device_status, "_disabled_reasons", {stand_in_device.DEVICE: None})
        return stand_in_device.DEVICE
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return torch.device("cuda", 0)


@pytest.fixture
def driver():
    if not ON_STAND_IN:
        pytest.skip("needs the stand-in, and so a process of its own")
    _driver.stream, _driver.failures, _driver.launches, _driver.threads = 0, {}, [], set()
    yield _driver
    _driver.stream, _driver.failures = 0, {}
    assert not _driver.contexts


@pytest.fixture
def counts(driver):
    stand_in_device.counts.clear()
    return stand_in_device.counts
