import math

import geoopt
import numpy as np
import pytest
import torch
from scipy import linalg, stats
from scipy.spatial.transform import Rotation

import torch_riukf as rk
from torch_riukf import manifolds, metrics

NAN = math.nan
PLANE = manifolds.Euclidean(2)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def quaternions(count, seed):
    rotation = Rotation.random(count, rng=seed)
    return rotation, torch.from_numpy(rotation.as_quat(scalar_first=True))


def test_rmse_of_rotations_is_scipys_angle_whatever_the_sign():
    (a, p), (b, q) = quaternions(50, 0), quaternions(50, 1)
    expected = np.sqrt(np.mean((a.inv() * b).magnitude() ** 2))
    assert metrics.rmse(manifolds.SO3(), p, q).item() == pytest.approx(expected, rel=1e-12)
    assert metrics.rmse(manifolds.SO3(), p, -q).item() == pytest.approx(expected, rel=1e-12)


def test_stock_geoopt_manifolds():
    x, y = tensor([[1.0, 0, 0]]), tensor([[math.cos(1e-9), math.sin(1e-9), 0]])
    assert metrics.rmse(geoopt.Sphere(), x, y).item() == pytest.approx(1e-9, rel=1e-9)

    a, b = tensor([[2.0, 0.5], [0.5, 1]]), tensor([[1.0, -0.2], [-0.2, 3]])
    square = (np.log(linalg.eigvalsh(a, b)) ** 2).sum()
    spd, belief = geoopt.SymmetricPositiveDefinite(), rk.Belief(a, 4 * torch.eye(3))
    assert metrics.rmse(spd, a, b).item() == pytest.approx(square**0.5)
    assert metrics.nees(spd, belief, b).item() == pytest.approx(square / 4)


def test_rmse_over_chosen_axes_and_samples():
    truth = tensor([[[3.0, 4], [0, 0]], [[0, 0], [5, 12]], [[6, 8], [0, 0]]])
    mean = torch.zeros_like(truth)
    per_run = tensor([125 / 3, 169 / 3]).sqrt()
    torch.testing.assert_close(metrics.rmse(PLANE, mean, truth, dim=0), per_run)
    over_time = tensor([5, 13, 10]) / 2**0.5
    torch.testing.assert_close(metrics.rmse(PLANE, mean, truth, dim=-1), over_time)
    mask = torch.tensor([[True], [False], [False]])
    assert metrics.rmse(PLANE, mean, truth, dim=0, mask=mask).tolist() == [5, 0]


def test_unknown_truth_is_left_out_and_keeps_gradients_finite():
    mean = torch.zeros(3, 2, dtype=torch.float64, requires_grad=True)
    truth = tensor([[3.0, NAN], [3, 4], [NAN, NAN]])
    assert metrics.error(PLANE, mean, truth).isnan().equal(truth.isnan())
    assert metrics.rmse(PLANE, mean, truth).item() == pytest.approx(5)
    assert metrics.rmse(PLANE, mean[2:], truth[2:]).isnan()

    covariance = tensor([[9.0, 2], [2, 4]]).requires_grad_()

    def scores(mean, covariance):
        belief = rk.Belief(mean, (covariance + covariance.T) / 2)
        return metrics.nees(PLANE, belief, truth).nanmean(), metrics.rmse(PLANE, mean, truth)

    assert torch.autograd.gradcheck(scores, (mean, covariance))
    both = (4 * 9 - 2 * 2 * 12 + 9 * 16) / 32
    found = metrics.nees(PLANE, rk.Belief(mean, covariance), truth, per_dimension=True)
    torch.testing.assert_close(found, tensor([1, both / 2, NAN]), equal_nan=True)


def test_a_perfect_estimate_has_a_zero_gradient():
    mean = torch.ones(4, 2, requires_grad=True)
    metrics.rmse(PLANE, mean, mean.detach()).backward()
    assert mean.grad.count_nonzero() == 0


def test_a_failed_filter_scores_infinity_and_affects_no_other():
    mean, truth = tensor([[[NAN, 0], [3, 4]]]), torch.zeros(1, 2, 2)
    assert metrics.rmse(PLANE, mean, truth, dim=0).tolist() == [math.inf, 5]
    assert metrics.nees(PLANE, rk.Belief(mean, torch.eye(2)), truth).tolist() == [[math.inf, 25]]
    assert metrics.error(PLANE, mean, truth)[0, 0].isinf().all()


def test_parts_take_the_marginal_covariance():
    space = manifolds.Product(angle=manifolds.Circle(), place=PLANE)
    covariance = tensor([[1.0, 0.5, 0], [0.5, 4, 1], [0, 1, 2]])
    belief, truth = rk.Belief(tensor([3.0, 0, 0]), covariance), tensor([-3.0, 1, 2])
    assert metrics.rmse(space, belief, truth, "angle").item() == pytest.approx(math.tau - 6)
    for part in ("place", slice(1, None), [2, 1], (-1, slice(1, 2))):
        assert metrics.nees(space, belief, truth, part).item() == pytest.approx(14 / 7)
    assert metrics.nees(space, belief, truth, 2).item() == pytest.approx(2)


def test_no_variance_counts_only_when_it_is_wrong():
    belief = rk.Belief(torch.zeros(2, 2).double(), tensor([[1.0, 1], [1, 1]]))
    found = metrics.nees(PLANE, belief, tensor([[2.0, 2], [2, 1]]), per_dimension=True)
    assert found.tolist() == [4, math.inf]


def test_nees_of_samples_is_chi_square():
    so3 = manifolds.SO3()
    covariance = tensor([[4.0, 1, 0], [1, 2, 0], [0, 0, 1]]) / 100
    belief = rk.Belief(quaternions(1, 0)[1][0], covariance, manifold=so3)
    scores = metrics.nees(so3, belief, belief.sample(4000, torch.Generator().manual_seed(0)))
    assert stats.kstest(scores, stats.chi2(3).cdf).pvalue > 0.01


def test_nis_counts_what_was_measured():
    sensors = {"fix": rk.Sensor(PLANE, noise=torch.eye(2))}
    cell = rk.RiUKFCell(rk.Process(PLANE, noise=None), sensors)
    ys = {"fix": tensor([[[2.0, 4], [2, NAN], [NAN, NAN]]])}
    track = rk.RiUKF(cell, "eager")(rk.Belief(torch.zeros(2), torch.eye(2)), ys)
    torch.testing.assert_close(metrics.nis(track)["fix"], tensor([[10, 2, NAN]]), equal_nan=True)
    found = metrics.nis(track.innovation["fix"], per_dimension=True)
    torch.testing.assert_close(found, tensor([[5, 2, NAN]]), equal_nan=True)


def test_chi2_bounds():
    # Two degrees of freedom are an exponential distribution.
    assert metrics.chi2_bounds(2) == pytest.approx((-2 * math.log(0.975), -2 * math.log(0.025)))
    expected = np.array(stats.chi2(150).interval(0.99))
    assert metrics.chi2_bounds(3, 50, 0.99) == pytest.approx(expected / 50)
    low, high = metrics.chi2_bounds(torch.tensor([1, 3]), 50, 0.99, per_dimension=True)
    assert (low[1].item(), high[1].item()) == pytest.approx(expected / 150)


POINTS = torch.zeros(5, 5, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.rmse(PLANE, POINTS, POINTS[0]), "lead with"),
        (lambda: metrics.rmse(PLANE, POINTS, POINTS[:4]), "lead with"),
        (lambda: metrics.rmse(PLANE, POINTS, POINTS[..., :1]), "must end in"),
        (lambda: metrics.rmse(PLANE, POINTS, POINTS, dim=2), "leading axes"),
        (lambda: metrics.rmse(PLANE, POINTS, POINTS, mask=torch.ones(5, 5)), "booleans"),
        (lambda: metrics.rmse(PLANE, POINTS, POINTS, "bias"), "no factor"),
        (lambda: metrics.rmse(PLANE, POINTS, POINTS, 2), "2 coordinates"),
        (lambda: metrics.rmse(PLANE, POINTS, POINTS, [0, 0]), "each once"),
        (lambda: metrics.rmse(manifolds.Sphere(1), POINTS, POINTS + 2), "not a point"),
        (lambda: metrics.nees(PLANE, POINTS, POINTS), "needs a covariance"),
        (lambda: metrics.nis(POINTS), "Track or an Innovation"),
        (lambda: metrics.chi2_bounds(3, confidence=95), "probability"),
        (lambda: metrics.chi2_bounds(0), "above 0"),
    ],
)
def test_bad_arguments_raise_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def wandering_poses(seed, steps=60):
    random = np.random.default_rng(seed)
    turns = Rotation.from_rotvec(0.1 * random.normal(size=(steps, 3)).cumsum(0))
    places = turns.apply([1, 0, 0] + 0.2 * random.normal(size=(steps, 3))).cumsum(0)
    return np.hstack([turns.as_quat(scalar_first=True), places])


def test_the_relative_pose_error_equals_a_loop_over_stretches():
    truth, estimate = (np.stack([wandering_poses(s), wandering_poses(s + 1)], 1) for s in (0, 2))
    truth[[0, 20, 21], 0], truth[45:, 1] = NAN, NAN
    expected = np.full((60, 2, 2), NAN)
    for b in range(2):
        known = np.flatnonzero(np.isfinite(truth[:, b, 0]))
        path = np.r_[0, np.linalg.norm(np.diff(truth[known, b, 4:], axis=0), axis=1).cumsum()]
        for i, first in enumerate(known):
            for k, length in enumerate((5, 30)):
                for last in known[path > path[i] + length][:1]:
                    one, other = (
                        Rotation.from_quat(p[first, b, :4], scalar_first=True).apply(
                            p[last, b, 4:] - p[first, b, 4:], inverse=True
                        )
                        for p in (truth, estimate)
                    )
                    expected[first, b, k] = np.linalg.norm(one - other) / length
    estimate = torch.tensor(estimate, requires_grad=True)
    found = metrics.relative_pose_error(manifolds.SE3(), estimate, torch.tensor(truth), [5, 30])
    np.testing.assert_allclose(found.detach(), expected, atol=1e-12)
    assert torch.autograd.grad(found.nanmean(), estimate)[0].isfinite().all()


def test_the_relative_pose_error_sees_a_wrong_scale_and_a_failure_but_no_offset():
    plane, steps = manifolds.SE2(), torch.arange(20.0, dtype=torch.float64)
    truth = torch.stack([0 * steps, steps, 0 * steps], -1)
    estimate = plane.compose(truth.new_tensor([1, 5, -3]), 1.1 * truth)
    estimate[12] = NAN
    expected = [math.inf if k in (7, 12) else 0.5 / 4.5 for k in range(15)] + [NAN] * 5
    found = metrics.relative_pose_error(plane, estimate, truth, [4.5])
    np.testing.assert_allclose(found[:, 0], expected)
    with pytest.raises(ValueError, match="need SE2, SE3 or SE23"):
        metrics.relative_pose_error(PLANE, truth[:, :2], truth[:, :2], [1])
    with pytest.raises(ValueError, match="positive distances"):
        metrics.relative_pose_error(plane, truth, truth, [0])
