import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_riukf as rk
from tests.references import Linear, check_filter, close, random_covariance
from torch_riukf import manifolds, sigma, unscented

SETS = [
    sigma.Minimum(),
    sigma.RhoMinimum(),
    sigma.MinimumSymmetric(),
    sigma.HomogeneousMinimumSymmetric(),
    sigma.Scaled(),
    sigma.GaussHermite(),
]


def dimensions(rule):
    return range(1, 7 if isinstance(rule, sigma.GaussHermite) else 16)


def check_unit(rule, n, tolerance=1e-12):
    points, weights, covariance_weights, _ = rule.unit_points(n)
    second = weights if covariance_weights is None else covariance_weights
    close(weights.sum(), 1.0, tolerance)
    close(weights @ points, np.zeros(n), tolerance)
    close(points.T @ (second[:, None] * points), np.eye(n), tolerance)


@pytest.mark.parametrize("rule", SETS, ids=repr)
def test_defaults_have_unit_moments_and_no_negative_weight(rule):
    for n in dimensions(rule):
        check_unit(rule, n)
        assert (rule.unit_points(n).weights >= 0).all()


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(0.05, 5), min_size=1, max_size=8), st.floats(0.01, 0.99))
def test_any_parameters_have_unit_moments(numbers, weight):
    signed = [number * (-1) ** k for k, number in enumerate(numbers)]
    for rule in (
        sigma.Minimum(signed),
        sigma.RhoMinimum(weight),
        sigma.MinimumSymmetric(numbers),
        sigma.HomogeneousMinimumSymmetric(1 - numbers[0]),
        sigma.Scaled(weight, 2.0, numbers[0]),
    ):
        check_unit(rule, len(numbers), 1e-10)


@pytest.mark.parametrize("rule", SETS, ids=repr)
@pytest.mark.parametrize("singular", [False, True])
def test_theorem_1_on_a_sphere(rule, singular):
    rng = np.random.default_rng(0)
    for n in dimensions(rule):
        sphere = manifolds.Sphere(n)
        mean = sphere.projx(torch.tensor(rng.normal(size=n + 1)))
        covariance = (
            torch.tensor(random_covariance(rng, n, n // 2 if singular else None)) * 0.02 / n
        )
        points, weights, second, _ = unscented.sigma_points(sphere, mean, covariance, rule)
        close(rk.karcher_mean(sphere, points, weights), mean, 1e-12)
        close(unscented.covariance(sphere, points, second, mean=mean), covariance, 1e-12)


def test_point_counts_and_the_worked_rho_example():
    assert [len(rule.unit_points(4).points) for rule in SETS] == [5, 5, 8, 8, 9, 81]
    points, weights, *_ = sigma.RhoMinimum(1 / 3).unit_points(2)
    close(points, [[2, -1], [0, 1], [-1, -1]], 1e-12)
    close(weights, np.array([1 / 6, 1 / 2, 1 / 3]), 1e-12)


def test_gauss_hermite_is_exact_for_higher_moments():
    points, weights, *_ = sigma.GaussHermite(4).unit_points(2)
    close(weights @ (points[:, 0] ** 6 * points[:, 1] ** 4), 15.0 * 3, 1e-11)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sigma.Minimum([1, 0]), "non-zero"),
        (lambda: sigma.Minimum([1, 2]).unit_points(3), "2 entries.*3 dimensions"),
        (lambda: sigma.RhoMinimum(1.0), "0 < weight < 1"),
        (lambda: sigma.MinimumSymmetric([0.1, -0.1]), "> 0"),
        (lambda: sigma.MinimumSymmetric(0.1), "one number per dimension"),
        (lambda: sigma.HomogeneousMinimumSymmetric(1.0), "< 1"),
        (lambda: sigma.Scaled(alpha=0), "> 0"),
        (lambda: sigma.Scaled(kappa=-3).unit_points(3), "> -3"),
        (lambda: sigma.GaussHermite(1), "from 2"),
        (lambda: sigma.GaussHermite().unit_points(15), "at most 100,000"),
    ],
)
def test_bad_parameters_are_refused_with_their_range(make, message):
    with pytest.raises(ValueError, match=message):
        make()


class Axes(sigma.SigmaSet):
    def __init__(self, stretch=1.0, cross=1.0):
        self.stretch, self.cross = stretch, cross

    def unit_points(self, dim):
        axes, weights = self.stretch * dim**0.5 * np.eye(dim)[::-1], np.full(2 * dim, 0.5 / dim)
        return sigma.UnitPoints(np.vstack([axes, -axes]), weights, None, self.cross * weights)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_a_set_of_ones_own(backend):
    model = Linear.random(n=2, m=1)
    track = rk.RiUKF(model.cell(sigma=Axes()), backend)(model.belief(), model.ys)
    check_filter(track, model.exact(), 1e-10)
    with pytest.raises(ValueError, match="Axes must have covariance I"):
        model.cell(sigma=Axes(stretch=2)).predict(model.belief())


def test_cross_weights_of_their_own_scale_the_gain():
    line, one = manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
    sensor = rk.Sensor(line, lambda x, u: x, one)
    cell = rk.RiUKFCell(rk.Process(line, None, None), sensor, Axes(cross=0.5))
    belief, _ = cell.correct(rk.Belief(0 * one[0], one), one[0])
    close(belief.mean, [0.25], 1e-14)
    close(belief.covariance, [[1 - 0.5**2 / 2]], 1e-14)
