import math

import numpy as np
import pytest
import torch
from torch import nn

import torch_riukf as rk
from tests.learning.training.test_module import make_trainer, pytestmark  # noqa: F401
from torch_riukf import learning, manifolds

PLANE = manifolds.Euclidean(2)


def test_the_scales_are_the_moments_of_the_data():
    x, push = torch.randn(50, 2) * torch.tensor([1e3, 1e-3]) + 0.5, torch.full((50, 1), 7.0)
    u, residuals = {"push": push, "dt": torch.full((50, 1), 0.25)}, torch.tensor([[3.0, 0.0]] * 50)
    options = {"inputs": {"push": 1}, "dt": "dt", "standardize": True}
    f = learning.NeuralDynamics(PLANE, hidden=nn.Linear, scale=0.5, **options)
    noise = learning.NeuralNoise(PLANE, std=[0.1, 1.0], **options)
    for network in (f, noise):
        assert network.needs_scales
        network.fit_scales(x, u, residuals)
        assert not network.needs_scales
    standard = torch.cat([(x - x.mean(0)) / x.std(0, correction=0), 0 * push], -1)
    # A coordinate with no residual keeps the scale 1.
    expected = x + 0.5 * torch.tensor([3.0, 0.25]) * f.network(standard)
    torch.testing.assert_close(f(x, u), expected, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(noise(x, u)[0].diagonal(), torch.tensor([9.0, 0.25]))


def test_the_coordinates_of_a_sphere_share_one_scale():
    sphere = manifolds.Sphere(2)
    noise = learning.NeuralNoise(sphere, standardize=True)
    x = sphere.projx(torch.randn(5, 3))
    noise.fit_scales(x, None, torch.tensor([[1.0, 3.0]]))
    torch.testing.assert_close(noise(x)[0], 5 * torch.eye(2))


def test_weights_that_were_saved_without_scales_compute_what_they_did():
    old, new = (
        nn.ModuleList([learning.NeuralDynamics(PLANE, hidden=nn.Linear, standardize=each)])
        for each in (False, True)
    )
    x = 5 * torch.randn(9, 2)
    new[0].fit_scales(x, None, x)
    new.load_state_dict(old.state_dict())
    assert not new[0].needs_scales
    assert torch.equal(new[0](x), old[0](x))


@pytest.mark.parametrize("loader", [False, True])
def test_training_does_not_depend_on_the_units(loader):
    ys = torch.randn(12, 6, 2, dtype=torch.float64).cumsum(0)

    def trained_track(unit, origin):
        torch.manual_seed(0)
        f = learning.NeuralDynamics(PLANE, hidden=4, standardize=True)
        q, r = (learning.NeuralNoise(PLANE, std=unit, standardize=True) for _ in range(2))
        cell = rk.RiUKFCell(rk.Process(PLANE, f, q), rk.Sensor(PLANE, None, r))
        start = learning.MeasuredBelief(PLANE, std=4 * unit)
        module = learning.FilterModule(cell, start, backend="eager", lr=0.05).double()
        found = learning.episodes(origin + unit * ys)
        data = learning.EpisodeDataModule(found)
        if loader:
            data = torch.utils.data.DataLoader(found, 6, collate_fn=learning.collate)
        make_trainer(max_epochs=3).fit(module, data)
        assert f.network[-1].weight.abs().max() > 0.05
        return (module(learning.collate(found)).mean - origin) / unit

    torch.testing.assert_close(trained_track(1024.0, 5e4), trained_track(1.0, 0.0))


STATE = manifolds.Product(level=PLANE, direction=manifolds.Sphere(2))


def test_select_picks_a_factor_or_stored_numbers():
    x = torch.tensor([[1.0, 2.0, 0.0, 0.6, 0.8]])
    factor, numbers = learning.Select(STATE, "direction"), learning.Select(STATE, [-1, 0])
    assert (factor.target.dim, numbers.target.flat) == (2, True)
    assert torch.equal(factor(x), x[:, 2:])
    assert torch.equal(numbers(x), x[:, [4, 0]])


def test_each_sequence_starts_at_its_first_measurements():
    nan, parts = math.nan, {"a": "level", "b": "direction"}
    start = learning.MeasuredBelief(STATE, parts, 0.5, [9, 9, 1, 0, 0])
    ys = {
        "a": torch.tensor([[[nan, 1], [nan, nan]], [[2, 3], [nan, nan]]]),
        "b": torch.tensor([[[1, nan, 0], [nan, nan, nan]], [[0, 0, 1], [nan, nan, nan]]]),
    }
    with pytest.warns(RuntimeWarning, match="has no value of the sensor '[ab]'"):
        belief = start(ys)
    with pytest.raises(ValueError, match=r"ys\['a'\] must lead with the axes \(T, B\), got \(2,\)"):
        start({"a": np.ones(2)})
    torch.testing.assert_close(belief.mean, torch.tensor([[2.0, 1, 0, 0, 1], [9, 9, 1, 0, 0]]))
    torch.testing.assert_close(belief.covariance, torch.eye(4) / 4)
