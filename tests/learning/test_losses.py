import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

import torch_riukf as rk
from torch_riukf import learning, manifolds

F64 = torch.float64
STATE = manifolds.Product(q=manifolds.SO3(), bias=manifolds.Euclidean(2))
LENGTHS = torch.tensor([4, 2, 0])
SUPERVISED = [learning.geodesic_loss, learning.state_loss]


def run(batch_first=False, spoil=False):
    """A track, the parameters behind it, and a truth with holes and with rubbish for padding."""
    torch.manual_seed(0)
    noise = learning.FullNoise(5, 0.1).double()
    noise.slopes.data.normal_()
    sensor = rk.Sensor(manifolds.Euclidean(2), lambda x, u: x[..., 4:], noise=torch.eye(2))
    cell = rk.RiUKFCell(rk.Process(STATE, noise=noise), sensor)
    centre = torch.tensor([1.0, 0, 0, 0, 0, 0], dtype=F64)
    ys = torch.randn(4, 3, 2, dtype=F64)
    truth = STATE.plus(centre, 0.3 * torch.randn(4, 3, 5, dtype=F64))
    truth[0, 0], truth[1, 0, 0], truth[2, 0, 5], truth[2:, 1:] = torch.nan, torch.nan, torch.nan, 7
    means = centre.repeat(3, 1)
    means[1] = torch.nan if spoil else centre
    if batch_first:
        ys, truth = ys.transpose(0, 1), truth.transpose(0, 1)
    ukf = rk.RiUKF(cell, "eager", batch_first=batch_first, on_failure="ignore")
    track = ukf(rk.Belief(means, 0.01 * torch.eye(5)), ys, lengths=LENGTHS)
    return track, list(noise.parameters()), truth


def known_errors(track, truth):
    """By SciPy: each counted step's error, and the covariance of those coordinates."""
    for k, i in [(1, 0), (2, 0), (3, 0), (0, 1), (1, 1)]:
        mean, true = track.mean[k, i].detach().numpy(), truth[k, i].numpy()
        turn = np.full(3, np.nan)
        if np.isfinite(true[:4]).all():
            a, b = (Rotation.from_quat(x[:4], scalar_first=True) for x in (mean, true))
            turn = (a.inv() * b).as_rotvec()
        error = np.concatenate([turn, true[4:] - mean[4:]])
        known = np.isfinite(error)
        yield error[known], track.covariance[k, i].detach().numpy()[np.ix_(known, known)]


def test_values_against_scipy():
    track, _, truth = run()
    pairs = list(known_errors(track, truth))
    squares = np.mean([e @ e for e, _ in pairs])
    surprise = -np.mean([multivariate_normal(cov=cov).logpdf(e) for e, cov in pairs])
    assert learning.geodesic_loss(track, truth, LENGTHS).item() == pytest.approx(squares)
    assert learning.state_loss(track, truth, LENGTHS).item() == pytest.approx(surprise)
    innovation = track.innovation
    steps = [(k, i) for i, length in enumerate(LENGTHS) for k in range(length)]
    expected = [
        multivariate_normal(cov=innovation.covariance[at].detach()).logpdf(
            innovation.residual[at].detach()
        )
        for at in steps
    ]
    assert learning.innovation_loss(track, LENGTHS).item() == pytest.approx(-np.mean(expected))


@pytest.mark.parametrize("loss", SUPERVISED)
def test_gradients_match_finite_differences_despite_holes(loss):
    track, _, truth = run()

    def value(step, lower):
        beliefs = rk.Belief(STATE.plus(track.mean.detach(), step), lower @ lower.mT)
        moved = rk.Track(beliefs.mean, beliefs, track.log_likelihood, track.status, track.final, "")
        return loss(moved, truth, LENGTHS)

    step, lower = torch.zeros(4, 3, 5, dtype=F64), track.scale_tril.detach()
    assert torch.autograd.gradcheck(
        value, (step.requires_grad_(), lower.requires_grad_()), fast_mode=True
    )


@pytest.mark.parametrize("loss", SUPERVISED)
def test_layouts_and_reductions_agree(loss):
    (track, _, truth), (swapped, _, swapped_truth) = run(), run(batch_first=True)
    each = loss(swapped, swapped_truth, LENGTHS, batch_first=True, reduction="none")
    torch.testing.assert_close(each.T, loss(track, truth, LENGTHS, reduction="none"))
    torch.testing.assert_close(each.sum(), loss(track, truth, LENGTHS, reduction="sum"))
    assert (each != 0).sum() == 5


@pytest.mark.parametrize("loss", SUPERVISED)
def test_no_truth_gives_zero_and_no_gradient(loss):
    track, parameters, truth = run()
    value = loss(track, torch.full_like(truth, torch.nan))
    assert value == 0
    assert all((gradient == 0).all() for gradient in torch.autograd.grad(value, parameters))


@pytest.mark.parametrize("loss", SUPERVISED)
def test_a_failed_filter_shows_in_the_value_and_spares_the_gradient(loss):
    track, parameters, truth = run(spoil=True)
    value = loss(track, truth, LENGTHS, reduction="sum")
    assert value.isnan()
    sound, sound_parameters, _ = run()
    expected = loss(sound, truth, torch.tensor([4, 0, 0]), reduction="sum")
    torch.testing.assert_close(
        torch.autograd.grad(value, parameters), torch.autograd.grad(expected, sound_parameters)
    )


def test_refusals():
    track, _, truth = run()
    for arguments, options, message in [
        ((truth[:, 0], LENGTHS), {}, "like the track's mean"),
        ((truth,), {}, "not a point"),
        ((truth, LENGTHS), {"batch_first": True}, "batch_first=True"),
        ((truth, LENGTHS + 1), {}, "from 0 to 4"),
        ((truth, LENGTHS), {"reduction": "max"}, "reduction must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            learning.geodesic_loss(track, *arguments, **options)
