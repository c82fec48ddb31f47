import math

import numpy as np
import pytest
import torch

import torch_riukf as rk
from tests.references import Linear, close


@pytest.mark.parametrize("additive", [True, False])
def test_simulated_moments_are_the_models(additive):
    model, generator = Linear.random(steps=3, biased=True), torch.Generator().manual_seed(0)
    sensors = {"y": model.sensor(additive)}
    states, ys = rk.simulate(
        model.process(additive),
        sensors,
        model.belief(),
        3,
        batch_shape=200_000,
        generator=generator,
        backend="eager",
    )
    exact = model._replace(ys=model.ys * np.nan).exact()
    close(states.mean(1), exact.mean, 0.02)
    close(states[-1].T.cov(), exact.covariance[-1], 0.06)
    errors = ys["y"][0] - states[0] @ torch.tensor(model.H).T
    close(errors.mean(0), model.r, 0.01)
    close(errors.T.cov(), model.R, 0.02)


def test_one_seed_gives_one_result_on_every_back_end():
    model = Linear.random()
    runs = [
        rk.simulate(
            model.process(),
            model.sensor(False),
            model.x0,
            5,
            batch_shape=(2, 3),
            generator=torch.Generator().manual_seed(0),
            backend=name,
        )
        for name in ("eager", "fused")
    ]
    assert runs[0].measurements.shape == (5, 2, 3, 3)
    close(runs[0].measurements, runs[1].measurements, 1e-12)


def test_merging_holds_inputs_and_keeps_repeated_and_huge_stamps():
    base = 1_700_000_000_000_000_000
    sensors = {
        "a": (base + np.array([1, 3, 3]), [[1.0], [2.0], [3.0]]),
        "b": (base + np.array([3, 7]), [[4.0], [5.0]]),
    }
    time, ys, us = rk.merge_streams(sensors, {"speed": (base + np.array([2, 4]), [[10.0], [20.0]])})
    assert (time - base).tolist() == [1, 2, 3, 3, 4, 7]
    assert us["dt"].flatten().tolist() == [0, 1, 1, 0, 1, 3]
    assert us["speed"].flatten().tolist() == [10, 10, 10, 10, 10, 20]
    assert ys["a"].nan_to_num(-1).flatten().tolist() == [1, -1, 2, 3, -1, -1]
    assert ys["b"].nan_to_num(-1).flatten().tolist() == [-1, -1, 4, -1, -1, 5]


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        (([2, 1], [0, 0]), "never decrease"),
        (([math.nan], [0]), "finite"),
        (([1, 2], [0]), r"values \(n, \.\.\.\)"),
    ],
)
def test_bad_streams(stream, message):
    with pytest.raises(ValueError, match=message):
        rk.merge_streams({"a": stream})


def test_draws_carry_a_graph_only_on_request():
    model, scale = Linear.random(), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    models = model.process(noise=scale**2 * torch.tensor(model.Q)), model.sensor()
    assert not rk.simulate(*models, model.x0, 1).measurements.requires_grad
    states, _ = rk.simulate(*models, 0 * model.x0, 1, differentiable=True)
    close(torch.autograd.grad(states.sum(), scale)[0], states.sum(), 1e-12)
