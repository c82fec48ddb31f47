"""`neural_filter` and `fit`, with nothing given but the structure."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch

import torch_riukf as rk
from torch_riukf import learning, manifolds
from torch_riukf.learning.fitting import splitting, stages
from torch_riukf.learning.fitting.scaling import fit_to_data
from torch_riukf.learning.fitting.staged_optimizer import StagedOptimizer
from torch_riukf.learning.fitting.variogram import signal_scales


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def pendulum(seed, steps):
    """The angle of a driven pendulum with noise of 0.01, and its torque, each `(T, 1, 1)`."""
    rng, angle, rate, angles = np.random.default_rng(seed), 0.0, 0.0, []
    torques = np.repeat(rng.uniform(-7, 7, steps // 10), 10)
    for torque in torques:
        rate += 0.1 * (torque - 9 * np.sin(angle) - 3 * rate)
        angles.append(angle := angle + 0.1 * rate)
    ys = np.array(angles) + 0.01 * rng.normal(size=steps)
    return torch.tensor(ys)[:, None, None], torch.tensor(torques)[:, None, None]


@torch.no_grad()
def simulation(ukf, belief, ys, us):
    start = ukf(belief(ys), ys[:20], us[:20]).final
    return ukf.forecast(start, us=us[20:], ys=ys[20:], keep="all").innovation


def test_a_nonlinear_system_with_a_hidden_state_is_learned_to_near_its_noise():
    ukf, belief = learning.neural_filter(2, [0], inputs=1, hidden=4)
    result = learning.fit(ukf, belief, *pendulum(0, 1200), horizon=10, validation=0.2)
    ys, us = pendulum(1, 300)
    found = simulation(ukf, belief, ys, us)
    # The best linear model of the same order, by least squares on the test itself.
    y, u = ys.flatten().numpy(), us.flatten().numpy()
    a1, a2, b = np.linalg.lstsq(np.c_[y[1:-1], y[:-2], u[2:]], y[2:])[0]
    linear = np.std(scipy.signal.lfilter([b], [1, -a1, -a2], u) - y)
    assert result.converged
    assert result.validation_loss < -2
    assert found.residual.square().mean().sqrt() < min(0.015, linear / 2)
    assert 0.5 < found.nis.mean() < 2


def test_adam_takes_over_where_the_data_are_many(monkeypatch):
    monkeypatch.setattr(stages, "_MAX_BFGS_WORK", 1e5)
    ukf, belief = learning.neural_filter(2, [0], inputs=1, hidden=4)
    with pytest.warns(UserWarning, match="not converged"):
        learning.fit(ukf, belief, *pendulum(0, 1200), horizon=10, validation=0.2, max_epochs=8)
    assert ukf.cell.process.f.network[-1].weight.any()
    assert simulation(ukf, belief, *pendulum(1, 300)).residual.square().mean().sqrt() < 0.05


def test_a_learned_sensor_finds_the_few_states_behind_many_outputs():
    (ys, us), (new_ys, new_us) = pendulum(0, 600), pendulum(1, 200)
    ys, new_ys = (
        y * torch.tensor([100.0, -3.0, 0.01]) * (1 + 0.01 * torch.randn(len(y), 1, 3)) + 5
        for y in (ys, new_ys)
    )
    ukf, belief = learning.neural_filter(2, outputs=3, inputs=1, hidden=2)
    learning.fit(ukf, belief, ys, us, validation=0.2)
    errors = simulation(ukf, belief, new_ys, new_us).residual.square().mean(0).sqrt()
    assert (errors < 0.15 * new_ys.std(0)).all()


@pytest.mark.parametrize(
    "units", [(1e3, 1, 1, 1), (1e-3, 1, 1, 1), (1, 1e3, 1e-3, 1), (1, 1, 1, 1e3)]
)
def test_the_starting_model_does_not_depend_on_units(units):
    def track(time, first, second, push):
        torch.manual_seed(0)
        ys, us = torch.randn(2, 80, 3, 2).cumsum(1).cumsum(1)
        turns = manifolds.SO3().exp(0.05 * torch.randn(80, 3, 3).cumsum(0))
        scale, dt = torch.tensor([first, second]), 0.5 + torch.rand(80, 3, 1)
        ys, us = {"at": ys * scale, "turn": turns}, {"dt": dt * time, "push": us * push}
        space = {"at": 2, "speed": 2, "turn": manifolds.SO3(), "spin": 3, "more": 2}
        rates, observe = {"at": "speed", "turn": "spin"}, {"at": "at", "turn": "turn"}
        ukf, belief = learning.neural_filter(
            space, observe, rates=rates, inputs={"push": 2}, time=True
        )
        fit_to_data(ukf, [learning.collate(learning.episodes(ys, us))], None)
        with torch.no_grad():
            for layer in (ukf.cell.process.f.network[-1], ukf.cell.process.f.linear):
                layer.weight += 0.01 * torch.randn_like(layer.weight)
            found = rk.RiUKF(ukf.cell, "eager")(
                belief(ys), {k: y[:8] for k, y in ys.items()}, {k: u[:8] for k, u in us.items()}
            )
        return found.mean[..., :2] / scale, found.std[..., :2] / scale, found.mean[..., 4:8]

    torch.testing.assert_close(track(*units), track(1.0, 1.0, 1.0, 1.0), rtol=1e-6, atol=1e-8)


def test_a_value_that_is_given_is_kept():
    given = {"process_std": {"b": 0.25}, "sensor_std": 7.0, "start_std": {"a": 3.0}}
    ukf, belief = learning.neural_filter({"a": 1, "b": 1}, "a", rates={"a": "b"}, **given)
    fit_to_data(ukf, [learning.collate(learning.episodes(1e-4 * pendulum(0, 200)[0]))], None)
    found = ukf.cell.process.noise.std, ukf.cell.sensor.noise.std, belief.std
    assert [found[0][1].item(), found[1].item(), found[2][0].item()] == pytest.approx([0.25, 7, 3])
    assert found[0][0] < 1e-4
    assert found[2][1] < 1e-4


@pytest.mark.parametrize("gap", [1, 5])
def test_the_scales_of_a_signal_are_told_from_its_noise(gap):
    ys = torch.sin(0.01 * torch.arange(20_000.0))[:, None, None] + 0.05 * torch.randn(20_000, 1, 1)
    ys[torch.arange(20_000) % gap > 0] = torch.nan
    found = signal_scales(manifolds.Euclidean(1), [ys])
    assert found.noise.item() == pytest.approx(0.05, rel=0.05)
    assert found.change.item() == pytest.approx(0.01 / 2**0.5, rel=0.3)


def test_few_recordings_are_split_in_time_and_lose_no_step():
    parts = splitting.split([1000, 10], {"val": 0.2, "test": 0.1}, 300, seed=0)
    assert parts["train"] == [(0, 0, 350), (0, 350, 700), (1, 0, 7)]
    assert (parts["val"], parts["test"]) == (
        [(0, 700, 900), (1, 7, 9)],
        [(0, 900, 1000), (1, 9, 10)],
    )


def test_one_long_episode_does_not_pad_the_others():
    lengths = np.r_[np.full(1000, 3), 10**6, np.arange(100, 200)]
    groups = splitting.group_by_length(lengths)
    assert sorted(k for group in groups for k in group) == list(range(len(lengths)))
    assert sum(len(group) * lengths[group].max() for group in groups) < 1.05 * lengths.sum()


def test_linear_inputs_stay_linear_whatever_the_weights():
    f = learning.neural_filter(2, [0], inputs=1, linear_inputs=True)[0].cell.process.f
    for parameter in f.parameters():
        torch.nn.init.normal_(parameter)
    x, u = torch.randn(5, 2), torch.randn(5, 1)
    effects = [f(x, k * u) - f(x, 0 * u) for k in (1, 3)]
    assert effects[0].abs().min() > 0
    torch.testing.assert_close(effects[1], 3 * effects[0])


@pytest.mark.parametrize(("gains", "visited", "best"), [((0.01, 1), 1, 0), ((0.5, 0.5), 2, 2)])
def test_the_prior_is_weakened_only_while_validation_gains_clearly(gains, visited, best):
    optimizer = StagedOptimizer(torch.nn.Linear(1, 1))
    stage = stages.Stage(torch.zeros(2, dtype=torch.bool), torch.zeros(2), False, True, 1.0)
    optimizer.stages = [stage, *[stage._replace(is_tentative=True)] * 2]
    while not optimizer.progress.converged:
        optimizer.step()
        optimizer.observe(-sum(gains[: optimizer.progress.stage]))
    assert (optimizer.progress.stage, optimizer.progress.best_stage) == (visited, best)


@pytest.mark.parametrize(("cost", "shift"), [(0.05, 0.5), (0.5, 0.0)])
def test_the_calibration_is_kept_unless_it_spoils_the_score(cost, shift):
    noise = learning.ScalarNoise(1)
    optimizer = StagedOptimizer(noise)
    idle = stages.Stage(torch.tensor([False]), torch.zeros(1), False, True, 1.0)
    optimizer.stages = [idle, idle._replace(trained=torch.tensor([True]), calibrates=True)]
    while not optimizer.progress.converged:
        optimizer.step()
        optimizer.observe(cost * optimizer.progress.stage, np.e / noise.std.item() ** 2)
    optimizer.restore_best()
    assert noise.log_std.item() == pytest.approx(shift)


@pytest.mark.parametrize("noise", ["diagonal", "full", "neural"])
def test_the_noise_of_a_rate_moves_its_position_as_van_loan_says(noise):
    space, std = {"speed": 2, "more": 1, "at": 2}, [0.5, 2.0, 0.3, 0.1, 0.2]
    ukf, _ = learning.neural_filter(
        space, "at", rates={"at": "speed"}, time=True, noise=noise, process_std=std
    )
    a, dt = np.zeros((5, 5)), np.array([0.01, 3.0])
    a[3:, :2] = np.eye(2)
    blocks = [scipy.linalg.expm(t * np.block([[-a, np.diag(std) ** 2], [0 * a, a.T]])) for t in dt]
    found = ukf.cell.process.noise(torch.zeros(2, 5), {"dt": torch.tensor(dt[:, None])})
    np.testing.assert_allclose(
        found.detach(), [b[5:, 5:].T @ b[:5, 5:] for b in blocks], atol=1e-12
    )


def test_hard_validation_data_do_not_inflate_the_sensor_noise_of_the_refitted_model():
    """The torque is largest in the last fifth, so the model must extrapolate to that part."""
    rng, angle, rate, angles = np.random.default_rng(0), 0.0, 0.0, []
    torques = np.repeat(rng.uniform(-1, 1, 60) * np.repeat([2.5, 8], [48, 12]), 10)
    for torque in torques:
        rate += 0.1 * (torque - 9 * np.sin(angle) - 3 * rate)
        angles.append(angle := angle + 0.1 * rate)
    ys, us = (torch.tensor(t)[:, None, None] for t in (rng.normal(angles, 0.01), torques))
    ukf, belief = learning.neural_filter(2, [0], inputs=1, hidden=4)
    learning.fit(ukf, belief, ys, us, horizon=10)
    assert ukf.cell.sensor.noise.std.item() == pytest.approx(0.01, rel=0.15)
