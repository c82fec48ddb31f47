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
        backend="fused",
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


def test_draws_carry_a_graph_only_on_request():
    model, scale = Linear.random(), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    models = model.process(noise=scale**2 * torch.tensor(model.Q)), model.sensor()
    assert not rk.simulate(*models, model.x0, 1).measurements.requires_grad
    states, _ = rk.simulate(*models, 0 * model.x0, 1, differentiable=True)
    close(torch.autograd.grad(states.sum(), scale)[0], states.sum(), 1e-12)
