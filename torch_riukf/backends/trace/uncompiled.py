"""Lets a user's compiled functions run as plain operations while they are recorded."""

import contextlib
import sys
import threading
from collections.abc import Iterator

import torch

_lock, _stance, _users = threading.Lock(), contextlib.ExitStack(), 0


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """Turn off `torch.compile` and TorchScript's optimiser.

    Under a dispatch mode, Dynamo would give a function up for good. Its setting is one for all
    threads, so the last block to end restores it.
    """
    global _users
    with _lock:
        _users += 1
        if _users == 1 and "torch._dynamo.eval_frame" in sys.modules:
            _stance.enter_context(torch.compiler.set_stance("force_eager"))
    try:
        with torch.jit.optimized_execution(False):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _stance.close()
