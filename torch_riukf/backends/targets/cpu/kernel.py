"""Machine code that has been loaded into the process."""

import ctypes
from typing import Any

import numpy as np

from torch_riukf.backends.targets.cpu.host import load
from torch_riukf.backends.targets.kernels import KernelMetadata


class CpuKernel:
    """Loaded code for one vector width. Its functions release the interpreter's lock."""

    def __init__(self, metadata: KernelMetadata, code: bytes) -> None:
        self.lanes, self.operations = metadata["lanes"], metadata["operations"]
        self.scratch_bytes, self.shared_bytes = metadata["scratch_bytes"], metadata["shared_bytes"]
        ends = np.cumsum(metadata["sizes"]).tolist()
        self._engine = load([code[a:b] for a, b in zip([0, *ends], ends, strict=False)])
        address = self._engine.get_function_address
        self._segments = np.array([address(f"segment{k}") for k in range(metadata["segments"])])
        self.segments = self._segments.ctypes.data
        function: Any = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
        self.setup = function(address("setup"))
        self.stages = [function(address(f"stage{k}")) for k in range(metadata["stages"])]
