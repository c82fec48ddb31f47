"""Each manifold against SciPy, geoopt or a closed form, and at its awkward points."""

import itertools
import math

import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

from torch_riukf import manifolds as m
from torch_riukf.manifolds import rotations

FRAMES = ["body", "world"]


def tensor(values):
    return torch.as_tensor(np.asarray(values), dtype=torch.float64)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def assert_equal(actual, expected, tolerance=1e-12):
    assert_close(actual, tensor(expected), atol=tolerance, rtol=0)


def unfold(c, n, sign):
    """The symmetric (+1) or skew (−1) matrix with the documented coordinates."""
    upper = np.zeros((n, n))
    upper[np.triu_indices(n, int(sign < 0))] = c
    return np.diag(upper.diagonal()) + (np.triu(upper, 1) + sign * np.triu(upper, 1).T) / 2**0.5


def as_matrix(group, x):
    """A group element as the textbook matrix."""
    if isinstance(group, m.SO):
        return x.numpy()
    if isinstance(group, m.SE2):
        cos, sin = math.cos(x[0]), math.sin(x[0])
        return np.array([[cos, -sin, x[1]], [sin, cos, x[2]], [0, 0, 1]])
    matrix = np.eye(2 + group.dim // 3)
    matrix[:3, :3] = Rotation.from_quat(x[:4].numpy(), scalar_first=True).as_matrix()
    matrix[:3, 3:] = x[4:].reshape(group.dim // 3 - 1, 3).T
    return matrix


def as_generator(group, c):
    if isinstance(group, m.SO):
        return unfold(c, group.n, -1)
    if isinstance(group, m.SE2):
        return np.array([[0, -c[0], c[1]], [c[0], 0, c[2]], [0, 0, 0]])
    matrix = np.zeros((2 + group.dim // 3,) * 2)
    matrix[:3, :3] = np.cross(np.eye(3), c[:3].numpy())
    matrix[:3, 3:] = c[3:].reshape(group.dim // 3 - 1, 3).T
    return matrix


GROUPS = [make(frame) for make in (m.SO3, m.SE2, m.SE3, m.SE23) for frame in FRAMES]
GROUPS += [m.SO(n, frame) for n in (2, 3, 4, 6) for frame in FRAMES]


@pytest.mark.parametrize("group", GROUPS, ids=repr)
@pytest.mark.parametrize("length", [1e-7, 0.09, 0.2, 2.5])
def test_groups_are_their_matrix_groups(group, length, points):
    x, y = points(group, 2)
    c, v = torch.nn.functional.normalize(randn(2, group.dim), dim=-1)
    c, big_x = length * c, as_matrix(group, x)
    step = scipy.linalg.expm(as_generator(group, c))

    def check(point, expected):
        assert_equal(tensor(as_matrix(group, point)), expected, 1e-14)

    check(group.exp(c), step)
    check(group.plus(x, c), big_x @ step if group.frame == "body" else step @ big_x)
    check(group.compose(x, y), big_x @ as_matrix(group, y))
    check(group.inverse(x), np.linalg.inv(big_x))
    check(group.identity(dtype=torch.float64), np.eye(len(step)))
    assert group.identity(5, 2).shape == (5, 2, *group.point_shape)
    assert_equal(group.log(group.exp(c)), c, 1e-14)

    size = group.n if isinstance(group, m.SO) else 2 if isinstance(group, m.SE2) else 3
    point = randn(size)
    shift = big_x[:size, -1] if len(big_x) > size else 0
    assert_equal(group.act(x, point), big_x[:size, :size] @ point.numpy() + shift)

    half = scipy.linalg.expm(as_generator(group, c) * (-0.5 if group.frame == "body" else 0.5))
    carried = as_generator(group, group.transport_coordinates(x, group.plus(x, c), v))
    assert_equal(tensor(carried), half @ as_generator(group, v) @ np.linalg.inv(half))


@pytest.mark.parametrize(
    "group", [g for g in GROUPS if isinstance(g, m.SO3 | m.SE3 | m.SE23)], ids=repr
)
def test_a_quaternion_counts_without_its_sign_and_norm(group, points):
    x, y = points(group, 2, 50)
    for factor in (-1.0, 1.0001, -0.9999):
        scale = torch.ones(group.point_shape, dtype=torch.float64)
        scale[:4] = factor
        assert_equal(group.minus(scale * y, x), group.minus(y, x))
        assert_equal(group.minus(y, scale * x), group.minus(y, x))
    assert not group.minus(x, x).any()


@pytest.mark.parametrize(
    "space", [m.Sphere(2), m.SO(4), m.Grassmann(4, 2), m.Stiefel(4, 2)], ids=repr
)
def test_a_measurement_may_be_slightly_off_unit_norm(space, points):
    x, c = points(space, 20), 0.2 * randn(20, space.dim)
    assert_equal(space.minus(1.0001 * space.plus(x, c), x), c, 1e-7)


@pytest.mark.parametrize(
    "space",
    [m.Sphere(2), m.SO3(), m.SE23(), m.SO(3), m.SO(4), m.Stiefel(4, 2), m.Grassmann(4, 2)],
    ids=repr,
)
def test_each_step_removes_the_drift_of_the_last(space, points):
    x = points(space, 20, dtype=torch.float32) * (1 + 1e-5)
    assert space.contains(space.plus(x, 0.01 * torch.randn(20, space.dim)), 1e-6).all()


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("space", "opposite", "distance"),
    [
        (m.Sphere(2), [-1], math.pi),
        (m.Stiefel(3, 1), [-1], math.pi),
        (m.SO(2), [-1, -1], math.sqrt(2) * math.pi),
        (m.SO(3), [1, -1, -1], math.sqrt(2) * math.pi),
        (m.SO(4), [-1, 1, -1, 1], math.sqrt(2) * math.pi),
        (m.SO(4), [-1, -1, -1, -1], 2 * math.pi),
    ],
    ids=str,
)
def test_the_antipode_is_half_a_turn_away(space, opposite, distance, traced, dtype, points):
    x = torch.cat(
        [space.origin(1, *space.point_shape, dtype=dtype), points(space, 200, dtype=dtype)]
    )
    y = x * torch.tensor(opposite, dtype=dtype)
    c = (torch.func.vmap(space.minus) if traced else space.minus)(y, x)
    tolerance = 100 * torch.finfo(dtype).eps
    assert_equal(c.norm(dim=-1).double(), [distance] * 201, tolerance)
    assert_close(space.plus(x, c), y, atol=tolerance, rtol=0)


def test_half_turns_and_right_angles_have_their_length():
    assert_equal(m.SO3().minus(tensor([0, 0, 1, 0]), tensor([1, 0, 0, 0])), [0, math.pi, 0])
    axes, planes = torch.eye(4, dtype=torch.float64), m.Grassmann(4, 2)
    assert_equal(planes.dist(axes[:, :2], axes[:, [0, 2]]), math.pi / 2)
    assert_equal(planes.dist(axes[:, :2], axes[:, 2:]), math.pi / math.sqrt(2))


@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_a_plane_rotation_keeps_its_digits_up_to_a_half_turn(n, points):
    group = m.SO(n)
    for gap in 10.0 ** -np.arange(1, 17):
        basis, c = points(group, 50), torch.zeros(group.dim, dtype=torch.float64)
        c[0] = math.sqrt(2) * (math.pi - gap)
        rotation = basis @ group.exp(c) @ basis.mT
        assert_equal(group.exp(group.log(rotation)), rotation, 1e-13)


def test_angles_wrap_to_the_half_open_interval(dtype):
    circle, pi = m.Circle(), torch.tensor([math.pi], dtype=dtype)
    edges = [pi, -pi, *(sign * pi.nextafter(to * pi) for sign in (1, -1) for to in (0, 2))]
    angles = torch.cat([*edges, 50 * torch.randn(1000, dtype=dtype)])[:, None]
    wrapped = circle.plus(angles, torch.zeros(1, dtype=dtype))
    assert ((-pi < wrapped) & (wrapped <= pi)).all()
    assert_close(wrapped.sin(), angles.sin(), atol=300 * torch.finfo(dtype).eps, rtol=0)
    assert_equal(circle.minus(tensor([-3.0]), tensor([3.0])), [math.tau - 6])
    assert circle.minus(tensor([1e-30]), tensor([0.0])) == 1e-30
    assert_equal(circle.act(tensor([math.pi / 2]), tensor([1, 0])), [0, 1])


def test_the_frame_of_the_sphere_is_the_documented_one(points):
    sphere, axes = m.Sphere(2), torch.eye(3, dtype=torch.float64)
    for x in [*axes, *-axes, *points(sphere, 100)]:
        pole = axes[2] if x[2] > -0.875 else -axes[2]
        frame = axes[:2] - x[:2, None] * (x + pole) / (1 + x @ pole)
        assert_equal(sphere.from_coordinates(x, axes[:2, :2]), frame)


def test_transport_crosses_the_seam_and_both_poles():
    sphere, angles = m.Sphere(2), torch.linspace(0, math.tau, 41, dtype=torch.float64)
    meridian = torch.stack([0.6 * angles.sin(), 0.8 * angles.sin(), angles.cos()], -1)
    east = tensor([-0.8, 0.6, 0])
    c = sphere.to_coordinates(meridian[0], east)
    for x, y in itertools.pairwise(meridian):
        c = sphere.transport_coordinates(x, y, c)
        assert_equal(sphere.from_coordinates(y, c), east)


def test_spd_agrees_with_scipy_and_geoopt(points):
    affine, logarithmic, stock = (
        m.SPD(3),
        m.SPD(3, "log-euclidean"),
        geoopt.SymmetricPositiveDefinite(),
    )
    (x, y), c = points(affine, 2), randn(6)
    factor, step = np.linalg.cholesky(x.numpy()), unfold(c, 3, 1)
    assert_equal(affine.plus(x, c), factor @ scipy.linalg.expm(step) @ factor.T)
    assert_equal(logarithmic.plus(x, c), scipy.linalg.expm(scipy.linalg.logm(x.numpy()) + step))
    assert_equal(affine.logmap(x, y), stock.logmap(x, y))
    assert_equal(affine.transp(x, y, tensor(step)), stock.transp(x, y, tensor(step)))


def test_spd_does_not_mind_units(points):
    space, units = m.SPD(3), tensor([1e-6, 1, 1e3])
    x, y = points(space, 2)
    assert_equal(
        space.minus(units[:, None] * y * units, units[:, None] * x * units), space.minus(y, x)
    )


@pytest.mark.parametrize("metric", ["affine-invariant", "log-euclidean"])
@pytest.mark.parametrize("spectrum", [(1, 1, 1), (2, 2, 0.5), (2, 2 + 1e-9, 2 - 1e-4)])
def test_spd_gradients_are_right_at_repeated_eigenvalues(metric, spectrum, points):
    space, basis = m.SPD(3, metric), points(m.SO(3))
    x = basis * tensor(spectrum) @ basis.mT

    def maps(x, y, u):
        return space.expmap(x, u), space.logmap(x, y), space.transp(x, y, u)

    assert torch.autograd.gradcheck(maps, [(k * x).requires_grad_() for k in (1, 2, 0.3)])


def test_points_off_a_manifold_are_recognised_and_projected():
    for space, point in [
        (m.Sphere(2), [0, 0, 1.01]),
        (m.SE3(), [2, 0, 0, 0, 1, 1, 1]),
        (m.SO(2), [[2, 0], [0, -1]]),
        (m.SO(2), [[1, 0], [0, -1]]),
        (m.SPD(2), [[1, 2], [2, 1]]),
        (m.SPD(2), [[1, 1], [1, 1]]),
        (m.SPD(2), [[1, 0.5], [0, 1]]),
        (m.Hyperbolic(2), [-1, 0, 0]),
        (m.PoincareBall(2, curvature=-4), [0.5, 0.1]),
        (m.Stiefel(3, 2), [[1, 1], [0, 1], [0, 0]]),
    ]:
        assert not space.contains(tensor(point)), space
        assert space.contains(space.projx(tensor(point)), 1e-12), space
    matrix = randn(5, 2)
    assert_equal(m.Stiefel(5, 2).projx(matrix), scipy.linalg.polar(matrix)[0])


def test_grassmann_measures_principal_angles_whatever_the_basis(points):
    space = m.Grassmann(6, 3)
    for x, y in points(space, 10, 2):
        assert_equal(space.dist(x, y), np.linalg.norm(scipy.linalg.subspace_angles(x, y)), 1e-10)
        mixed = y @ torch.linalg.qr(randn(3, 3))[0]
        assert_equal(space.minus(mixed, x), space.minus(y, x), 1e-10)
        reached = space.plus(x, space.minus(y, x))
        assert_equal(reached @ reached.mT, y @ y.mT)
        back = space.transport_coordinates(x, mixed, space.minus(y, x))
        assert_equal(back, -space.minus(x, mixed), 1e-10)


def test_stiefel_geodesics_are_those_of_edelman_arias_and_smith(points):
    canonical, euclidean = m.Stiefel(5, 2), m.Stiefel(5, 2, "euclidean")
    x = points(canonical)
    u = canonical.proju(x, 0.5 * randn(5, 2))
    assert_equal(euclidean.expmap(x, u), geoopt.EuclideanStiefel().expmap(x, u))
    a = x.T @ u
    q, r = np.linalg.qr((u - x @ a).numpy())
    block = scipy.linalg.expm(np.block([[a.numpy(), -r.T], [r, np.zeros((2, 2))]]))
    assert_equal(canonical.expmap(x, u), np.hstack([x, q]) @ block[:, :2])


def test_the_two_hyperbolic_models_have_the_same_coordinates(points):
    sheet, ball = m.Hyperbolic(3), m.PoincareBall(3)
    x, y = sheet.plus(sheet.origin(dtype=torch.float64), 1.5 * randn(2, 20, 3))
    inside = [point[..., 1:] / (1 + point[..., :1]) for point in (x, y)]
    assert_equal(ball.minus(*inside), sheet.minus(x, y), 1e-11)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: m.Euclidean(0), "at least 1"),
        (lambda: m.Sphere(2.0), "integer"),
        (lambda: m.SO3("left"), "'body'"),
        (lambda: m.SPD(2, "stein"), "log-euclidean"),
        (lambda: m.Grassmann(2, 2), "at least 3"),
        (lambda: m.Stiefel(2, 3), "at least 3"),
        (lambda: m.PoincareBall(2, 1.0), "negative"),
        (lambda: rotations.to_matrix(torch.ones(3)), r"shape \(4,\)"),
        (lambda: rotations.from_euler(torch.ones(3), "XXY"), "twice in a row"),
        (lambda: rotations.to_euler(torch.ones(4), "Xyz"), "body axes"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
