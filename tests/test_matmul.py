"""No setting that trades precision for speed reaches the library's matrix product."""

import contextlib

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_riukf._core.products import matmul


@contextlib.contextmanager
def precision(name):
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(name)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


SETTINGS = {
    "tf32": lambda: precision("high"),
    "bfloat16": lambda: precision("medium"),
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
}


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("forward_too", [True, False], ids=["both passes", "backward"])
@pytest.mark.parametrize("size", [4, 64])
@pytest.mark.parametrize("compiled", [False, True], ids=["direct", "compiled"])
def test_values_and_gradients_keep_their_digits(setting, forward_too, size, compiled):
    torch.compiler.reset()
    product = torch.compile(matmul, backend="aot_eager", fullgraph=True) if compiled else matmul
    a, b, weight = (torch.randn(3, size, size, requires_grad=True) for _ in range(3))
    with SETTINGS[setting]() if forward_too else contextlib.nullcontext():
        result = product(a, b)
    with SETTINGS[setting]():
        gradients = torch.autograd.grad(result, (a, b), weight)
    x, y, w = (tensor.detach().numpy().astype(float) for tensor in (a, b, weight))
    for found, expected in zip((result, *gradients), (x @ y, w @ y.mT, x.mT @ w), strict=True):
        assert found.dtype == torch.float32
        np.testing.assert_allclose(found.detach(), expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("size", [4, 64])
def test_no_float32_product_is_left_for_a_setting_to_round(size):
    # The test above can only fail on hardware that has the faster formats. This one always can.
    a, b = (torch.randn(size, size, requires_grad=True) for _ in range(2))
    with precision("medium"), torch.profiler.profile(record_shapes=True) as profile:
        matmul(a, b).sum().backward()
    products = [event for event in profile.events() if event.name == "aten::mm"]
    assert [event.input_dtypes for event in products] == [["double", "double"]] * 3


def test_a_tracer_sees_one_plain_product():
    a, b = torch.randn(2, 4, 4)
    with Recorder() as recorder:
        matmul(a, b)
    assert recorder.names == ["mm"]


def test_a_tracer_under_autocast_sees_no_cast():
    a, b = torch.randn(2, 4, 4)
    with torch.autocast("cpu", torch.bfloat16), Recorder():
        result = matmul(a, b)
    torch.testing.assert_close(result, a @ b)
