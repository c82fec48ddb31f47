"""Runs the self-test on the stand-in device, with a fault injected. Arguments: FAULT DEVICE."""

import ctypes
import sys

import torch

from tests.backends.targets.cuda.stand_in_driver import CUresult, StandInDriver
from torch_riukf import selftest


class FaultyDriver(StandInDriver):
    def run(self, engine, name, blocks, width, call):
        if FAULT == "crash":
            ctypes.string_at(0)
        # One that runs only the first block gives wrong results.
        super().run(engine, name, 1 if FAULT == "wrong" else blocks, width, call)


if __name__ == "__main__":
    FAULT, name = sys.argv[1:]
    driver = FaultyDriver().install()
    if FAULT == "error":
        driver.failures["cuModuleLoadDataEx"] = CUresult.CUDA_ERROR_UNSUPPORTED_PTX_VERSION
    if FAULT != "none":
        selftest.checks_for = lambda device: [selftest.BackendCheck("fused", torch.float32)]
    selftest.main(name)
