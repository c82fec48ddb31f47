"""A problem in a run is flagged, reported, and kept from the rest of the batch."""

import math

import pytest
import torch

import torch_riukf as rk
from benchmarks import workloads
from tests.references import close
from torch_riukf import Status, manifolds, sigma

F64 = torch.float64
LINE, ONE = manifolds.Euclidean(1), torch.eye(1, dtype=F64)


def scalar(f=lambda x, u: x, q=ONE, r=ONE, space=LINE, **options):
    return rk.RiUKFCell(rk.Process(space, f, q), rk.Sensor(space, lambda x, u: x, r), **options)


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("where", ["y", "u", "belief"])
def test_one_bad_filter_changes_no_other_and_no_gradient(where, backend):
    cell, belief, ys, us = workloads.curved(6, (3,), F64, learnable=True)
    belief = rk.Belief(belief.mean.repeat(3, 1), belief.covariance)
    ukf = rk.RiUKF(cell, backend, on_failure="ignore")

    def run():
        track = ukf(belief, ys, us)
        loss = track.log_likelihood[:, ::2].sum() + track.mean[:, ::2].sum()
        return track, torch.cat(torch.autograd.grad(loss, list(cell.parameters())))

    clean, clean_gradient = run()
    {"y": ys[2], "u": us[2], "belief": belief.mean}[where][1, 0] = math.inf
    dirty, dirty_gradient = run()
    assert dirty.status[2].tolist() == dirty.final.status.tolist() == [0, Status.NON_FINITE, 0]
    assert torch.equal(dirty.mean[:, ::2], clean.mean[:, ::2])
    assert torch.equal(dirty.covariance[:, ::2], clean.covariance[:, ::2])
    close(dirty_gradient, clean_gradient, 1e-12)
    assert dirty.mean.isfinite().all() == (where != "belief")


def test_the_smoother_steps_over_a_bad_input():
    gain = torch.tensor(0.9, dtype=F64, requires_grad=True)
    ukf = rk.RiUKF(scalar(lambda x, u: gain * x + u), on_failure="ignore")
    belief, ys, us = (
        rk.Belief(ONE[0], ONE),
        torch.randn(5, 1, dtype=F64),
        torch.randn(5, 1, dtype=F64),
    )
    without = ukf.smooth(belief, ys[[0, 1, 3, 4]], us[[0, 1, 3, 4]])
    us[2] = math.nan
    smoothed = ukf.smooth(belief, ys, us)
    close(smoothed.mean, without.mean[[0, 1, 1, 2, 3]], 1e-14)
    assert smoothed.status.tolist() == [0, 0, Status.NON_FINITE, 0, 0]
    assert torch.autograd.grad(smoothed.mean.sum(), gain)[0].isfinite()


SPHERE, EYE = manifolds.Sphere(2), torch.eye(3, dtype=F64)
CASES = {
    Status.NON_FINITE: (scalar(lambda x, u: (1e3 * x).exp()), ONE[0], ONE, ONE),
    Status.INDEFINITE: (scalar(q=lambda x, u: -0.1 * ONE), ONE[0], ONE, ONE),
    Status.SINGULAR_INNOVATION: (scalar(q=0 * ONE, r=0 * ONE), ONE[0], 0 * ONE, ONE),
    Status.WIDE_SPREAD: (scalar(space=manifolds.Circle()), ONE[0], 16 * ONE, ONE),
    Status.BELOW_RESOLUTION: (
        scalar(q=0 * ONE, r=100 * ONE),
        5e6 * ONE[0],
        0.01 * ONE,
        5e6 * ONE.float(),
    ),
    Status.MEAN_NOT_CONVERGED: (
        scalar(
            lambda x, u: SPHERE.projx(x + x.square().roll(1, -1)),
            0 * EYE[:2, :2],
            EYE[:2, :2],
            SPHERE,
            mean_iterations=1,
        ),
        EYE[2],
        EYE[:2, :2],
        EYE[2:],
    ),
}


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("bit", CASES, ids=lambda bit: bit.name)
def test_each_bit(bit, backend):
    cell, mean, covariance, ys = CASES[bit]
    with pytest.warns(RuntimeWarning, match=f"step 0: .*{bit.name}"):
        track = rk.RiUKF(cell, backend)(rk.Belief(mean, covariance), ys)
    assert track.status[0] & bit
    assert cell(rk.Belief(mean, covariance), ys[0])[0].status == track.status[0]


@pytest.mark.parametrize("square_root", [False, True])
def test_a_negative_weight_that_makes_a_negative_variance_is_flagged(square_root):
    cell = scalar(
        lambda x, u: x**2,
        q=0 * ONE,
        sigma=sigma.HomogeneousMinimumSymmetric(-3),
        square_root=square_root,
    )
    assert cell(rk.Belief(0 * ONE[0], ONE), ONE[0])[0].status & Status.INDEFINITE


def test_the_cell_reports_a_covariance_that_it_cannot_refuse():
    plane = manifolds.Euclidean(2)
    cell = scalar(q=EYE[:2, :2], r=EYE[:2, :2], space=plane)
    matrices = torch.stack([EYE[:2, :2], 1 - EYE[:2, :2], torch.ones(2, 2, dtype=F64)])
    assert cell.predict(rk.Belief(EYE[0, :2], matrices)).status.tolist() == [
        0,
        Status.INDEFINITE,
        0,
    ]


def test_a_direction_with_no_variance_takes_no_gain_and_adds_no_likelihood():
    plane, known = manifolds.Euclidean(2), torch.diag(EYE[1, :2])
    belief, innovation = scalar(q=0 * known, r=known, space=plane)(
        rk.Belief(0 * known[0], known), 2 + known[0]
    )
    close(belief.mean, [0, 1], 1e-15)
    close(
        innovation.log_likelihood,
        torch.distributions.Normal(0, 2 * ONE[0, 0] / 2**0.5).log_prob(2 * ONE[0, 0]),
        1e-14,
    )
    assert belief.status == Status.SINGULAR_INNOVATION


@pytest.mark.filterwarnings("error")
def test_one_state_may_mix_tiny_and_huge_variances():
    variances = torch.tensor([1e-16, 1e-12, 1e6], dtype=F64)
    cell = scalar(q=0 * EYE, r=variances.diag(), space=manifolds.Euclidean(3))
    track = rk.RiUKF(cell)(rk.Belief(0 * EYE[0], variances.diag()), variances.sqrt()[None])
    close(track.mean[0] / variances.sqrt(), [0.5] * 3, 1e-14)
    close(track.covariance[0].diag() / variances, [0.5] * 3, 1e-14)


@pytest.mark.parametrize("keep", ["beliefs", "final"])
def test_the_first_failure_is_named(keep):
    ys = torch.zeros(9, 2, 3, 1, dtype=F64)
    ys[7, 0, 0] = ys[4, 1, 2] = math.inf
    with pytest.raises(RuntimeError, match=r"step 4, batch index \(1, 2\): NON_FINITE.*2 of 6"):
        rk.RiUKF(scalar(), on_failure="raise")(rk.Belief(ONE[0], ONE), ys, keep=keep)


def test_huge_weights_count_against_the_resolution():
    belief = rk.Belief(3 * ONE[0].float(), 0.01 * ONE)
    assert scalar().predict(belief).status == 0
    assert scalar(sigma=sigma.Scaled(1e-3)).predict(belief).status == Status.BELOW_RESOLUTION


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_constraint_that_holds_already_teaches_nothing(dtype, square_root, backend):
    # y = x₀ + k x₁ = 0 exactly. Only the first of the measurements says anything.
    plane, slopes = manifolds.Euclidean(2), torch.linspace(0.1, 3, 100, dtype=dtype)[None, :, None]
    sensor = rk.Sensor(LINE, lambda x, k: x[..., :1] + k * x[..., 1:], 0 * ONE)
    cell = rk.RiUKFCell(rk.Process(plane, lambda x, u: x, None), sensor, square_root=square_root)
    ukf = rk.RiUKF(cell, backend, on_failure="ignore")
    track = ukf(rk.Belief([1.5, -0.7], EYE[:2, :2]), torch.zeros(4, 100, 1, dtype=dtype), slopes)
    close(track.covariance[-1].diagonal(0, -2, -1).sum(-1), torch.ones(100), 1e-4)
    close(track.log_likelihood[1:], torch.zeros(3, 100), 0)
    assert (track.status[1:] & Status.SINGULAR_INNOVATION).all()


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("gate", [None, 0.99])
def test_a_huge_sentinel_spoils_no_gradient(gate, backend):
    variance = torch.ones(1, 1, requires_grad=True)
    cell = rk.RiUKFCell(rk.Process(LINE, None, None), rk.Sensor(LINE, None, variance, gate=gate))
    ukf = rk.RiUKF(cell, backend, on_failure="ignore")
    track = ukf(rk.Belief([0.0], ONE), torch.tensor([[[0.0], [3.4e38]]]))
    close(torch.autograd.grad(track.log_likelihood[0, 0], variance)[0], [[-0.25]], 1e-6)
    assert track.status.tolist() == [[0, 0 if gate else Status.NON_FINITE]]
    assert track[0, 1].covariance == 1


def test_the_cell_flags_noise_that_is_not_semidefinite():
    plane, eye = manifolds.Euclidean(2), EYE[:2, :2]
    for noise in (-0.1 * eye, lambda x, u: 1.5 - 0.5 * eye):
        belief, _ = scalar(q=eye, r=noise, space=plane)(rk.Belief(eye[0], eye), eye[0])
        assert belief.status & Status.INDEFINITE
