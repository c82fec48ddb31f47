"""The calls that a filter makes give the same results however they are run."""

import contextlib

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_riukf import manifolds as m


def filter_calls(manifold, x, c):
    y = manifold.plus(x, c)
    y, measured = manifold.fill_missing(y, x)
    step = manifold.minus(y, x)
    u = manifold.proju(x, manifold.from_coordinates(x, c) + y)
    beyond = manifold.overshoots(x, c)
    return (
        *(y, measured, step, manifold.to_coordinates(x, u), manifold.resolution(x)),
        manifold.transport_coordinates(x, y, c.flip(-1), step),
        *(() if beyond is None else (beyond,)),
    )


@pytest.fixture
def inputs(manifold, points):
    return points(manifold, 3), 0.2 * torch.randn(3, manifold.dim, dtype=torch.float64)


def test_vmap_changes_neither_values_nor_gradients(manifold, inputs):
    def loss(x, c):
        results = filter_calls(manifold, x, c)
        return sum(results[index].sin().sum() for index in (0, 2, 3, 5)), results

    x, c = inputs
    gradient, results = torch.func.vmap(torch.func.grad(loss, 1, has_aux=True))(x, c)
    total, expected = loss(x, c.requires_grad_())
    assert_close(results, expected, atol=1e-11, rtol=0)
    assert_close(gradient, torch.autograd.grad(total, c)[0], atol=1e-7, rtol=0)


def test_autocast_changes_nothing(manifold, inputs):
    x, c = (tensor.float() for tensor in inputs)
    with torch.autocast("cpu", torch.bfloat16):
        results = filter_calls(manifold, x, c)
    assert_close(results, filter_calls(manifold, x, c), atol=2e-5, rtol=1e-5)


COMPILED = [
    m.Product(q=m.SO3(), up=m.Sphere(2), bias=m.Euclidean(2), angle=m.Circle()),
    m.Product(plane=m.SE2(), space=m.SE23("world")),
    m.Product(sheet=m.Hyperbolic(2), ball=m.PoincareBall(2)),
    m.Product(shape=m.SPD(2), line=m.Grassmann(3, 1), turn=m.SO(3)),
]


@pytest.mark.parametrize("manifold", COMPILED, ids=["compact", "poses", "hyperbolic", "matrices"])
def test_calls_compile_to_one_graph(manifold, inputs):
    torch.compiler.reset()
    compiled = torch.compile(filter_calls, fullgraph=True, backend="eager")
    assert_close(compiled(manifold, *inputs), filter_calls(manifold, *inputs))


class OperationRecorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.add(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


def test_small_manifolds_never_wait_for_the_host(manifold, inputs):
    with OperationRecorder() as recorder:
        filter_calls(manifold, *inputs)
    waits = {
        "_local_scalar_dense",
        "_linalg_check_errors",
        "_linalg_eigh",
        "_linalg_svd",
        "nonzero",
    }
    assert recorder.names & waits == ({"_linalg_eigh"} if repr(manifold) == "SO(5)" else set())


@pytest.mark.parametrize("manifold", COMPILED, ids=["compact", "poses", "hyperbolic", "matrices"])
def test_results_stay_on_the_device_of_the_arguments(manifold):
    # A build of torch without CUDA cannot index even a fake CUDA tensor.
    device = "cuda" if torch.backends.cuda.is_built() else "meta"
    with FakeTensorMode() if device == "cuda" else contextlib.nullcontext():
        x = torch.empty(3, *manifold.point_shape, device=device)
        results = filter_calls(manifold, x, torch.empty(5, 3, manifold.dim, device=device))
    assert {result.device.type for result in results} == {device}
