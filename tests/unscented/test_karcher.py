import math

import geoopt
import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm
from scipy.spatial.transform import Rotation, Slerp

import torch_riukf as rk
from tests.references import close, random_covariance
from torch_riukf import manifolds

F64 = torch.float64


def scatter(manifold, count, distance, batch=()):
    generator = torch.Generator().manual_seed(0)
    steps = torch.randn(count, *batch, manifold.dim, dtype=F64, generator=generator)
    return manifold.plus(
        manifold.origin(dtype=F64), distance * steps / steps.norm(dim=-1, keepdim=True)
    )


def test_two_rotations_meet_where_scipy_interpolates_whatever_their_signs():
    ends = Rotation.from_rotvec([[0.3, -1.0, 0.5], [1.0, 0.4, -0.7]])
    points = torch.tensor(ends.as_quat(scalar_first=True)) * torch.tensor([[1], [-1]])
    mean = rk.karcher_mean(manifolds.SO3(), points, [7.0, 3.0])
    assert (
        Rotation.from_quat(mean, scalar_first=True).inv() * Slerp([0, 1], ends)(0.3)
    ).magnitude() < 1e-13


def test_two_matrices_meet_at_their_geometric_mean():
    rng = np.random.default_rng(0)
    a, b = random_covariance(rng, 3), random_covariance(rng, 3)
    for manifold in (manifolds.SPD(3), geoopt.SymmetricPositiveDefinite()):
        close(
            rk.karcher_mean(manifold, np.array([a, b])),
            a @ sqrtm(np.linalg.solve(a, b)).real,
            1e-11,
        )


def test_angles_across_the_wrap_with_a_stray_first_point():
    angles = torch.tensor([[0.0], [3.0], [3.1], [-3.1], [-2.9]], dtype=F64)
    mean = rk.karcher_mean(manifolds.Circle(), angles, [0, 1, 1, 1, 1])
    close(mean, np.array([(3.0 + 3.1 - 3.1 - 2.9 + 4 * math.pi) / 4 - 2 * math.pi]), 1e-13)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "manifold",
    [manifolds.SPD(3), manifolds.Hyperbolic(2), manifolds.Hyperbolic(5), manifolds.PoincareBall(3)],
    ids=repr,
)
@pytest.mark.parametrize("count", [2, 3, 20])
def test_converges_at_distance_five(manifold, count):
    points = scatter(manifold, count, 5.0, (20,))
    pull = manifold.minus(points, rk.karcher_mean(manifold, points)).mean(0)
    assert pull.abs().max() < 1e-9


def test_says_so_when_it_does_not_converge():
    with pytest.warns(RuntimeWarning, match="did not converge in 2 iterations"):
        rk.karcher_mean(manifolds.SPD(3), scatter(manifolds.SPD(3), 9, 5.0), max_iterations=2)


@pytest.mark.parametrize(
    "manifold",
    [
        manifolds.Sphere(2),
        manifolds.SO3(),
        manifolds.SPD(2),
        manifolds.Hyperbolic(2),
        manifolds.SE2(),
    ],
    ids=repr,
)
@pytest.mark.parametrize("distance", [0.0, 0.7])
def test_gradient_for_points_and_weights(manifold, distance):
    base = scatter(manifold, 3, distance)
    nudges = torch.zeros(3, manifold.dim, dtype=F64, requires_grad=True)
    weights = torch.tensor([0.2, 0.5, 0.4], dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda c, w: rk.karcher_mean(manifold, manifold.plus(base, c), w), (nudges, weights)
    )


def test_gradient_memory_does_not_grow_with_iterations():
    def saved(distance):
        points, sizes = scatter(manifolds.Hyperbolic(3), 8, distance).requires_grad_(), []
        mean = rk.karcher_mean(manifolds.Hyperbolic(3), points)
        stack = [mean.grad_fn]
        while stack:
            if (node := stack.pop()) is not None and node not in sizes:
                sizes.append(node)
                stack += [parent for parent, _ in node.next_functions]
        return len(sizes)

    assert saved(5.0) == saved(1e-3)


def test_vmap_and_batched_weights():
    sphere = manifolds.Sphere(2)
    points, weights = scatter(sphere, 4, 0.5, (3,)), torch.rand(4, 3, dtype=F64)
    mapped = torch.func.vmap(lambda p, w: rk.karcher_mean(sphere, p, w, max_iterations=30), 1)(
        points, weights
    )
    close(mapped, rk.karcher_mean(sphere, points, weights), 1e-13)


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        (torch.ones(2, 3), None, "not a point of"),
        (torch.eye(4), None, r"must end in \(3,\)"),
        (torch.eye(3), [1.0, 2.0], "one per point"),
        (torch.eye(3), [0.0, 0.0, 0.0], "positive sum"),
    ],
)
def test_bad_input(points, weights, message):
    with pytest.raises(ValueError, match=message):
        rk.karcher_mean(manifolds.Sphere(2), points, weights)
