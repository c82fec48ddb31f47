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
        ({"observe": "q"}, r"has no factor 'q'; its names are \['p', 'v'\]"),
        ({"memory": 2, "hidden": 0, "noise": "full"}, "set noise=adaptive or memory=0"),
        ({"memory": 2, "inputs": 3}, "give the inputs by name"),
        ({"noise": "adaptive"}, "needs a memory or inputs"),
        ({"start_std": {"p": 1, "vv": 1}}, "start_std.vv is not a known key; did you mean 'v'"),
        ({"process_std": {"p": [1, 2, 3]}}, "process_std.p must be one number or 2"),
        ({"reads": "w"}, "reads must name factors"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ValueError, match=message):
        neural_model({"p": 2, "v": 3}, **keys)


@pytest.mark.parametrize("keys", [{"hidden": 0}, {"reads": "v", "noise": "neural"}])
def test_a_model_that_reads_no_position_is_the_same_at_every_place(keys):
    module = neural_model({"p": 2, "v": 2}, "p", rates={"p": "v"}, memory=3, tails=4, **keys)
    assert module.filter.cell.sensor.tails == 4
    for parameter in module.double().requires_grad_(False).parameters():
        parameter.data.normal_(std=0.3)
    ys = torch.randn(6, 2, 2, dtype=torch.float64)
    here, there = (module.filter(module.belief(y), y) for y in (ys, ys + 1000))
    assert_allclose(there.mean[..., :2] - 1000, here.mean[..., :2], atol=1e-9)
    assert_allclose(there.covariance, here.covariance, atol=1e-9)


def test_standard_deviations_by_factor():
    stds = {"c": [2, 3], "a": 0.5}
    module = neural_model({"a": 1, "b": 1, "c": 2}, process_std=stds, start_std=stds)
    assert_allclose(module.filter.cell.process.noise.std.detach(), [0.5, 1, 2, 3], rtol=1e-6)
    assert_allclose(module.belief(np.zeros((1, 1, 4))).std, [0.5, 1, 2, 3])


def test_data_of_another_dtype_than_the_memorys_are_named():
    module, ys = neural_model(1, memory=2, hidden=0).double(), torch.zeros(2, 1, 1)
    with pytest.raises(
        ValueError, match=r"memory holds .* another dtype than the data's torch.float32"
    ):
        module.filter(module.belief(ys), ys)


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
