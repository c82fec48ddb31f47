"""What holds on every manifold."""

import copy
import math
import pickle
from itertools import pairwise

import geoopt
import pytest
import torch
from torch.nn.functional import normalize
from torch.testing import assert_close

from torch_riukf import manifolds as m
from torch_riukf.manifolds.from_geoopt.derived import Derived


def steps(manifold, length, *batch, dtype=torch.float64):
    return length * normalize(torch.randn(*batch, manifold.dim, dtype=dtype), dim=-1)


def eps(dtype):
    return torch.finfo(dtype).eps


def assert_within(actual, expected, tolerance):
    assert_close(actual, expected.expand_as(actual), atol=tolerance, rtol=0)


def has_closed_form_transport(manifold):
    return not isinstance(manifold, Derived) and (
        type(manifold).transport_coordinates is not m.Manifold.transport_coordinates
    )


def transport_tolerance(manifold, dtype):
    # The pole ladder divides rounding errors by its rung, eps**0.2.
    return 200 * eps(dtype) ** (1 if has_closed_form_transport(manifold) else 0.8)


def test_minus_undoes_plus(manifold, dtype, points):
    x = points(manifold, 30, dtype=dtype)
    shortest = 1e-9 if dtype == torch.float64 else 1e-5
    for length in (shortest, 1e-3, 0.1, 1.0):
        c = steps(manifold, length, 30, dtype=dtype)
        y = manifold.plus(x, c)
        assert y.dtype == dtype
        assert manifold.contains(y, 50 * eps(dtype)).all()
        error = (manifold.minus(y, x) - c).abs()
        assert (error <= 4 * manifold.resolution(x) + 32 * eps(dtype) * length).all(), length


def test_minus_undoes_plus_near_the_cut_locus(manifold, dtype, points):
    x = points(manifold, 30, dtype=dtype)
    c = steps(manifold, min(0.98 * manifold.injectivity_radius, 4.4), 30, dtype=dtype)
    # The logarithm magnifies rounding errors there, by 0.98π / sin(0.98π) = 49 on a sphere.
    y = manifold.plus(x, c)
    error = (manifold.minus(y, x) - c).abs().amax(-1)
    assert (error <= 1000 * eps(dtype) + 4 * manifold.resolution(y).amax(-1)).all()


def test_resolution_is_not_much_more_than_the_rounding_error(manifold, dtype, points):
    resolution = manifold.resolution(points(manifold, 30, dtype=dtype))
    assert resolution.shape == (30, manifold.dim)
    assert resolution.median() < 20 * eps(dtype)


@pytest.mark.parametrize(
    ("left", "right"), [((), ()), ((2,), (3, 2)), ((4, 1), (3,)), ((1,), (1,))]
)
def test_leading_axes_broadcast(manifold, points, left, right):
    x, c = points(manifold, *left), steps(manifold, 0.3, *right)
    batch = torch.broadcast_shapes(left, right)
    y, u = manifold.plus(x, c), manifold.from_coordinates(x, c)
    assert y.shape == u.shape == manifold.logmap(x, y).shape == (*batch, *manifold.point_shape)
    assert_close(y, manifold.plus(x.expand_as(y), c.expand(*batch, -1)))
    assert_close(manifold.minus(y, x), c.expand(*batch, -1))
    assert_close(manifold.to_coordinates(x, u), c.expand(*batch, -1))
    assert_close(manifold.dist(x, y), torch.full(batch, 0.3, dtype=x.dtype))
    assert manifold.inner(x, u, keepdim=True).shape == (*batch, *(1,) * manifold.ndim)
    assert manifold.contains(y).shape == batch
    columns = torch.randn(2, *batch, manifold.dim, dtype=x.dtype)
    carried = manifold.transport_coordinates(x, y, columns, c)
    assert_close(carried[1], manifold.transport_coordinates(x, y, columns[1]))


def test_frames_are_orthonormal_velocities(manifold, dtype, points):
    x, identity = points(manifold, 10, 1, dtype=dtype), torch.eye(manifold.dim, dtype=dtype)
    frame = manifold.from_coordinates(x, identity)
    gram = manifold.inner(x[:, None], frame[:, None], frame[:, :, None])
    assert_within(gram, identity, 100 * eps(dtype))
    manifold.assert_check_vector_on_tangent(x, frame)
    h = eps(dtype) ** (1 / 3)
    velocity = (manifold.plus(x, h * identity) - manifold.plus(x, -h * identity)) / (2 * h)
    assert_within(velocity, frame, 100 * h**2)


def test_transport_carries_a_geodesic_along_itself(manifold, dtype, points):
    x, c = points(manifold, 20, dtype=dtype), steps(manifold, 1.2, 20, dtype=dtype)
    y = manifold.plus(x, c)
    carried = manifold.transport_coordinates(x, y, c, c)
    assert_within(carried, -manifold.minus(x, y), transport_tolerance(manifold, dtype))


def test_transport_keeps_lengths_or_else_volumes(manifold, dtype, points):
    x, identity = points(manifold, 20, 1, dtype=dtype), torch.eye(manifold.dim, dtype=dtype)
    y = manifold.plus(x, steps(manifold, 1.2, 20, 1, dtype=dtype))
    matrix = manifold.transport_coordinates(x, y, identity)
    tolerance = transport_tolerance(manifold, dtype)
    if isinstance(manifold, m.SE2 | m.SE3 | m.SE23):
        assert_within(matrix.det(), torch.ones((), dtype=dtype), tolerance)
    else:
        assert_within(matrix @ matrix.mT, identity, tolerance)


def test_transport_is_the_limit_of_the_pole_ladder(manifold, points):
    x, c, v = points(manifold, 2), steps(manifold, 0.6, 2), steps(manifold, 1.0, 2)
    # Only Stiefel manifolds are not symmetric, so that one rung is not exact.
    rungs, tolerance = (10, 2e-5) if isinstance(manifold, m.Stiefel) else (1, 1e-9)
    stops = [manifold.plus(x, c * index / rungs) for index in range(rungs + 1)]
    carried = v
    for start, end in pairwise(stops):
        carried = m.Manifold.transport_coordinates(manifold, start, end, carried)
    assert_within(manifold.transport_coordinates(x, stops[-1], v), carried, tolerance)


def test_jacobians_at_zero_distance_are_the_identity(manifold, dtype, points):
    zero, identity = torch.zeros(manifold.dim, dtype=dtype), torch.eye(manifold.dim, dtype=dtype)
    # These two differentiate their logarithm over a finite step, of eps**(1/4) and eps**(1/3).
    by_differences = {Derived: eps(dtype) ** (1 / 2), m.Stiefel: eps(dtype) ** (2 / 3)}
    tolerance = by_differences.get(type(manifold), 100 * eps(dtype))
    for x in (manifold.origin(dtype=dtype).clone(), points(manifold, dtype=dtype)):

        def there_and_back(c, x=x):
            y = manifold.plus(x, c)
            return torch.stack([manifold.minus(y, x), -manifold.minus(x, y)])

        assert_within(torch.func.jacrev(there_and_back)(zero), identity, tolerance)


@pytest.mark.parametrize("spread", [0.0, 0.5], ids=["at-origin", "apart"])
def test_gradcheck(manifold, spread):
    origin = manifold.origin(dtype=torch.float64).clone()
    inputs = [steps(manifold, spread).requires_grad_() for _ in range(2)]
    inputs.append(steps(manifold, 1.0).requires_grad_())

    def everything(a, b, c):
        x, y = manifold.plus(origin, a), manifold.plus(origin, b)
        u = manifold.from_coordinates(x, c)
        return manifold.plus(x, b), manifold.logmap(x, y), manifold.transp(x, y, u)

    assert torch.autograd.gradcheck(everything, inputs, fast_mode=True, atol=1e-6, rtol=1e-5)


def test_riemannian_adam_reaches_a_target(manifold, dtype, points):
    start = points(manifold, dtype=dtype)
    target = manifold.plus(start, steps(manifold, 0.5, dtype=dtype))
    point = geoopt.ManifoldParameter(start, manifold=manifold)
    optimiser = geoopt.optim.RiemannianAdam([point], lr=0.1, betas=(0.3, 0.999), stabilize=10)
    for _ in range(25):
        optimiser.zero_grad()
        manifold.dist2(target, point).backward()
        optimiser.step()
    manifold.assert_check_point_on_manifold(point)
    assert manifold.dist(target, point) < 0.02


def test_gradients_are_converted_by_the_metric(manifold, points):
    x = points(manifold, 3)
    gradient, u = torch.randn_like(x), manifold.proju(x, torch.randn_like(x))
    rate = (gradient * u).flatten(1).sum(1)
    assert_close(manifold.inner(x, manifold.egrad2rgrad(x, gradient), u), rate)


def test_a_missing_point_is_filled_and_affects_no_other(manifold, points):
    x = points(manifold, 3)
    y = manifold.plus(x, steps(manifold, 0.3, 3))
    with_nan = y.clone()
    with_nan[1] = math.nan
    filled, measured = manifold.fill_missing(with_nan, x)
    assert torch.equal(filled, torch.stack([y[0], x[1], y[2]]))
    assert torch.equal(measured, torch.tensor([[True], [False], [True]]).expand(3, manifold.dim))
    residual = manifold.minus(with_nan, x)
    assert residual[1].isnan().all()
    assert_within(residual[::2], manifold.minus(y, x)[::2], 1e-14)


def test_overshoots_only_past_the_injectivity_radius(manifold, points):
    x = points(manifold, 20)
    short = steps(manifold, min(0.99 * manifold.injectivity_radius, 3.0), 20)
    overshoots = manifold.overshoots(x, short)
    if overshoots is None:
        assert manifold.injectivity_radius == math.inf
    else:
        assert not overshoots.any()
        c = steps(manifold, 8.0, 20)
        undone = (manifold.minus(manifold.plus(x, c), x) - c).norm(dim=-1) < 1e-6
        assert (undone | manifold.overshoots(x, c)).all()


def test_random_and_origin_follow_geoopt(manifold, dtype):
    size = (2, *manifold.point_shape)
    for make in (manifold.random, manifold.origin):
        assert make().shape == manifold.point_shape
        assert make(size).shape == size
        batch = make(*size, dtype=dtype)
        assert batch.dtype == dtype
        manifold.assert_check_point_on_manifold(batch)
        assert geoopt.ManifoldParameter(batch).manifold is manifold
        assert type(batch + 0) is torch.Tensor
        with pytest.raises(ValueError, match="must end with shape"):
            make(2, 11)


def test_copies_give_the_same_results(manifold, points):
    x, c = points(manifold), steps(manifold, 0.3)
    copies = [copy.deepcopy(manifold)]
    # geoopt's Scaled cannot be pickled.
    if not any(isinstance(part, geoopt.Scaled) for part in manifold.modules()):
        copies.append(pickle.loads(pickle.dumps(manifold)))
    for other in copies:
        assert repr(other) == repr(manifold)
        assert torch.equal(other.plus(x, c), manifold.plus(x, c))
