"""These tests run on a CUDA device if there is one, and `test_stand_in.py` runs them without."""

import os

import pytest
import torch

ON_STAND_IN = "RIUKF_STAND_IN" in os.environ

if ON_STAND_IN:
    from tests.cuda import device as stand_in
    from tests.cuda.driver import Driver
    from torch_riukf.backends.targets.cuda import trust

    _driver = Driver().install()


@pytest.fixture
def device(monkeypatch):
    """A device on which kernels may run."""
    if ON_STAND_IN:
        monkeypatch.setattr(trust, "_objections", {stand_in.DEVICE: None})
        return stand_in.DEVICE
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
    stand_in.counts.clear()
    return stand_in.counts
