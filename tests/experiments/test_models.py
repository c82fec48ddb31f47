import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from torch_riukf import learning, manifolds
from torch_riukf.experiments import lorenz, neural_model


@pytest.mark.parametrize("noise", ["scalar", "diagonal", "full", "neural"])
def test_an_untrained_model_turns_at_its_rate(noise):
    space = {"attitude": manifolds.SO3(), "spin": 3}
    module = neural_model(space, "attitude", rates={"attitude": "spin"}, time="t", noise=noise)
    turn = Rotation.from_rotvec([0.1, -0.2, 0.3])
    x = torch.tensor([*turn.as_quat(scalar_first=True), 1.0, 0.0, 0.0]).float()
    moved = module.filter.cell.process.f(x, {"dt": torch.tensor([0.5])})
    expected = (turn * Rotation.from_rotvec([0.5, 0, 0])).as_quat(scalar_first=True)
    assert_allclose(moved.detach(), [*expected, 1, 0, 0], atol=1e-6)
    batch = learning.collate([learning.Episode(x[None, :4], {"dt": torch.zeros(1, 1)})])
    assert_allclose(module(batch).mean[0, 0, :4].detach(), x[:4], atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"hiden": 3}, "model.hiden is not a known key; did you mean 'hidden'"),
        ({"rates": {"p": "vv"}}, "rates.vv is not a known key; did you mean 'v'"),
        ({"rates": {"p": "v"}}, r"the rate of p must be Euclidean\(2\)"),
        ({"noise": "diag"}, "did you mean 'diagonal'"),
        ({"observe": [5]}, "the indices 0 to 4"),
        ({"observe": "q"}, "has no factor 'q'"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ValueError, match=message):
        neural_model({"p": 2, "v": 3}, **keys)


def test_the_lorenz_truth_and_the_filters_step():
    def matrix(x):
        return np.array([[-10, 10, 0], [28, -1, -x[0]], [0, x[0], -8 / 3]])

    times = 0.02 * np.arange(1, 51)
    exact = solve_ivp(
        lambda t, x: matrix(x) @ x, (0, 1), [1, 1, 1], t_eval=times, rtol=1e-11, atol=1e-11
    ).y.T
    assert_allclose(lorenz.trajectories(torch.ones(1, 3), 50)[:, 0], exact, atol=1e-5)
    a = 0.02 * matrix(exact[-1])
    assert_allclose(
        lorenz.taylor_step(torch.tensor(exact[-1])), (np.eye(3) + a + a @ a / 2) @ exact[-1]
    )
