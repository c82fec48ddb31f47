"""The filter on the whole catalogue: consistent, fused where promised, and ready for a GPU."""

import math

import geoopt
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_riukf as rk
from tests.references import check_same, close
from torch_riukf import manifolds as m

F64 = torch.float64
NESTED = m.Product(pose=m.Product(turn=m.Circle(), at=m.Euclidean(1)), direction=m.Sphere(2))
FUSED = [
    m.Euclidean(2),
    m.Circle(),
    m.Sphere(2),
    m.SO3(),
    m.SO3("world"),
    m.SE2(),
    m.SE2("world"),
    m.SE3(),
    m.SE23("world"),
    m.Hyperbolic(2),
    m.PoincareBall(2),
    m.SPD(2),
    NESTED,
]
# Their maps are loops in a kernel, which nest in the loop of the Karcher mean.
ITERATED = [m.SPD(5), m.Grassmann(4, 2), m.Stiefel(3, 2)]
CATALOGUE = [
    *FUSED,
    m.Sphere(3),
    m.SE3("world"),
    m.SE23(),
    m.SO(3),
    m.SO(4),
    m.SPD(3),
    m.SPD(2, "log-euclidean"),
    m.Grassmann(4, 2),
    m.Stiefel(4, 2),
]


class Cylinder(geoopt.Manifold):
    """A user's manifold with nothing but the four maps: (cos θ, sin θ, z)."""

    name, ndim, reversible = "Cylinder", 1, False

    def _unused(self, *arguments, **options):
        raise NotImplementedError

    retr = projx = egrad2rgrad = _check_point_on_manifold = _check_vector_on_tangent = _unused

    def _around(self, x):
        return torch.stack([-x[..., 1], x[..., 0], 0 * x[..., 2]], -1)

    def expmap(self, x, u):
        angle = torch.atan2(x[..., 1], x[..., 0]) + (self._around(x) * u).sum(-1)
        return torch.stack([angle.cos(), angle.sin(), x[..., 2] + u[..., 2]], -1)

    def logmap(self, x, y):
        angle = torch.atan2((self._around(x) * y).sum(-1), (x * y)[..., :2].sum(-1))
        return self._around(x) * angle[..., None] + (y - x) * x.new_tensor([0, 0, 1])

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u * (u if v is None else v)).sum(-1, keepdim=keepdim)

    def proju(self, x, u):
        normal = x * x.new_tensor([1, 1, 0])
        return u - normal * (normal * u).sum(-1, keepdim=True)


STOCK = [
    (geoopt.Euclidean(), [0.0, 1.0]),
    (geoopt.Sphere(), [0.0, 1.0, 0.0]),
    (geoopt.SymmetricPositiveDefinite(), [[1.0, 0.0], [0.0, 1.0]]),
    (geoopt.Lorentz(), [1.0, 0.0, 0.0]),
    (geoopt.Stereographic(-0.5), [0.1, 0.0]),
    (geoopt.Stereographic(0.5), [0.1, 0.0]),
    (geoopt.Stiefel(), [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]),
    (geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.Euclidean(), 1)), [1.0, 0.0, 0.0, 2.0]),
    (geoopt.Scaled(geoopt.Sphere(), 2.0), [1.0, 0.0, 0.0]),
    (Cylinder(), [1.0, 0.0, 0.0]),
]


def drifting(manifold, space, start, dtype=F64):
    """A pull towards the start, seen directly, with a different noise along each coordinate."""
    variances = torch.linspace(1, 2, space.dim, dtype=dtype, device=start.device).diag()
    process = rk.Process(
        manifold, lambda x, u: space.plus(x, 0.1 * space.minus(start, x)), 1e-3 * variances
    )
    return rk.RiUKFCell(process, rk.Sensor(manifold, None, 2e-3 * variances)), rk.Belief(
        start, 2e-3 * variances
    )


def mean_nees(space, track, states):
    error = space.minus(states, track.mean)
    return (error * torch.linalg.solve(track.covariance, error)).mean()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("manifold", "start"), [(space, None) for space in CATALOGUE] + STOCK, ids=str
)
def test_a_simulated_track_has_a_consistent_nees(manifold, start):
    generator = torch.Generator().manual_seed(0)
    start = (
        manifold.random(dtype=F64, generator=generator)
        if start is None
        else torch.tensor(start, dtype=F64)
    )
    space = m.as_manifold(manifold, start.shape)
    cell, belief = drifting(manifold, space, start)
    states, ys = rk.simulate(
        cell.process,
        cell.sensor,
        belief,
        8,
        batch_shape=600 // space.dim,
        generator=generator,
        backend="eager",
    )
    assert 0.85 < mean_nees(space, rk.RiUKF(cell, "eager")(belief, ys), states) < 1.15


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_track_over_both_poles_and_the_seam_and_an_angle_through_pi():
    space, (cosine, sine) = (
        m.Product(at=m.Sphere(2), angle=m.Circle()),
        (math.cos(0.1), math.sin(0.1)),
    )
    turn = torch.tensor(
        [[cosine, 0, sine, 0], [0, 1, 0, 0], [-sine, 0, cosine, 0], [0, 0, 0, 1]], dtype=F64
    )
    # Ambient noise, long in one direction, tells a wrong frame from a right one.
    wide = torch.diag(torch.tensor([1, 30, 1, 1], dtype=F64))
    process = rk.Process(
        space,
        lambda x, u: x @ turn.T + x.new_tensor([0, 0, 0, 0.2]),
        rk.Noise(1e-6 * wide, ambient=True),
    )
    sensor = rk.Sensor(space, lambda x, u: x, rk.Noise(1e-3 * wide, ambient=True))
    belief = rk.Belief(torch.tensor([1.0, 0, 0, 3.0], dtype=F64), 1e-4 * torch.eye(3))
    states, ys = rk.simulate(
        process, sensor, belief, 70, batch_shape=300, generator=torch.Generator().manual_seed(0)
    )
    assert states[..., 2].min() < -0.999 < 0.999 < states[..., 2].max()
    ukf = rk.RiUKF(rk.RiUKFCell(process, sensor), "eager")
    for track in (ukf(belief, ys), ukf.smooth(belief, ys)):
        assert 0.85 < mean_nees(space, track, states) < 1.15


@pytest.mark.parametrize(
    ("manifold", "start"), [(space, None) for space in FUSED + ITERATED] + STOCK[1:4:2], ids=str
)
def test_fused_equals_eager(manifold, start):
    generator = torch.Generator().manual_seed(0)
    start = (
        manifold.random(dtype=F64, generator=generator)
        if start is None
        else torch.tensor(start, dtype=F64)
    )
    cell, belief = drifting(manifold, m.as_manifold(manifold, start.shape), start)
    cell.mean_iterations = 2
    _, ys = rk.simulate(cell.process, cell.sensor, belief, 4, batch_shape=3, generator=generator)
    ys[1, 1] = math.nan
    check_same(*[rk.RiUKF(cell, name)(belief, ys) for name in ("eager", "fused")], 1e-9)


class OperationRecorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


class CpuBuild(TorchFunctionMode):
    """A torch built without CUDA refuses a few methods even on fake CUDA tensors. These go by
    way of the meta device, where a tensor from any third device still gets caught."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        guarded = func.__name__ in ("__getitem__", "__invert__", "contiguous", "new_tensor")
        if not guarded or not args[0].is_cuda or torch.backends.cuda.is_built():
            return func(*args, **(kwargs or {}))
        assert all(tensor.is_cuda for tensor in tree_leaves(args) if torch.is_tensor(tensor))
        on_meta = tree_map_only(torch.Tensor, lambda t: torch.empty_like(t, device="meta"), args)
        return torch.empty_like(func(*on_meta), device="cuda")


@pytest.mark.parametrize("space", CATALOGUE, ids=repr)
def test_a_step_on_fake_cuda_tensors_mixes_no_devices_and_never_waits(space, monkeypatch):
    # Fake tensors never converge, and a second iteration would only repeat the first.
    monkeypatch.setattr("torch_riukf.manifolds.stiefel._MAX_SHOOTING_STEPS", 1)
    monkeypatch.setattr(
        "torch_riukf.manifolds.numerics.decompositions._SWEEPS", {1: 0, 2: 1, 3: 1, 4: 1}
    )
    with FakeTensorMode(), CpuBuild(), OperationRecorder() as recorder:
        start = torch.empty(space.point_shape, device="cuda")
        cell, belief = drifting(space, space, start, torch.float32)
        cell.mean_iterations = 2
        belief, _ = cell(belief, torch.empty(5, *space.point_shape, device="cuda"))
        covariance = belief.covariance
    assert covariance.device.type == "cuda"
    # TF32 would round the first few; the others wait for the host inside torch.
    assert not recorder.names & {
        "mm",
        "bmm",
        "addmm",
        "baddbmm",
        "_linalg_check_errors",
        "_linalg_eigh",
        "_linalg_svd",
        "linalg_matrix_exp",
    }


@pytest.mark.parametrize("space", CATALOGUE, ids=repr)
def test_autocast_leaves_the_algebra_alone(space):
    start = space.random(generator=torch.Generator().manual_seed(0))
    cell, belief = drifting(space, space, start, torch.float32)
    y = space.plus(start, torch.full((2, space.dim), 0.05))
    with torch.autocast("cpu", torch.bfloat16):
        inside, _ = cell(belief, y)
    close(inside.mean, cell(belief, y)[0].mean, 2e-5)
    close(inside.covariance, cell(belief, y)[0].covariance, 1e-7)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("backend", ["eager", "compile"])
@pytest.mark.parametrize("space", [m.SO3(), m.SE2(), m.SPD(2), NESTED], ids=repr)
def test_on_a_real_gpu_with_tf32(space, backend, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    start = space.origin()
    cell, belief = drifting(space, space, start, torch.float32)
    _, ys = rk.simulate(cell.process, cell.sensor, belief, 5, batch_shape=64)
    device_cell, device_belief = drifting(space, space, start.cuda(), torch.float32)
    track = rk.RiUKF(device_cell, backend)(device_belief, ys.cuda())
    close(track.mean.cpu(), rk.RiUKF(cell, "eager")(belief, ys).mean, 2e-5)
