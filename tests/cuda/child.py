"""python -m tests.cuda.child FAULT DEVICE: the self-test on the stand-in, with a fault planted."""

import ctypes
import sys

import torch

from tests.cuda.driver import Driver, Result
from torch_riukf import selftest


class Faulty(Driver):
    def run(self, engine, name, blocks, width, call):
        if FAULT == "crash":
            ctypes.string_at(0)
        # One that runs only the first block gives wrong results.
        super().run(engine, name, 1 if FAULT == "wrong" else blocks, width, call)


if __name__ == "__main__":
    FAULT, name = sys.argv[1:]
    driver = Faulty().install()
    if FAULT == "error":
        driver.failures["cuModuleLoadDataEx"] = Result.CUDA_ERROR_UNSUPPORTED_PTX_VERSION
    if FAULT != "none":
        selftest.checks_for = lambda device: [selftest.Check("fused", torch.float32)]
    selftest.main(name)
