import copy
import math

import pytest
import torch

import torch_riukf as rk
from tests.backends.models import ROUTES
from tests.references import Linear, close
from torch_riukf import manifolds

BACKENDS = pytest.mark.parametrize("backend", ["eager", "fused"])


@BACKENDS
def test_samples_equal_the_kalman_filter_and_the_model_is_a_snapshot(backend):
    model = Linear.random()
    model.ys[3, 0] = math.nan
    cell, scales = model.cell(), [1] * 6 + [5] * 6
    stream, exact, beliefs = rk.RiUKF(cell, backend).stream(model.belief()), model.exact(scales), []
    cell.process.noise_covariance.mul_(5)
    for k, y in enumerate(model.ys):
        if k == 6:
            stream.refresh()
        beliefs.append(stream.step(y if k % 2 else torch.tensor(y)))
        close(stream.log_likelihood, exact.log_likelihood[k], 1e-10)
    close(torch.stack([belief.covariance for belief in beliefs]), exact.covariance, 1e-10)
    close(stream.belief.mean, exact.mean[-1], 1e-10)
    assert stream.backend == backend


@BACKENDS
def test_named_sensors_come_and_go(backend):
    sphere, eye = manifolds.Sphere(2), torch.eye(3, dtype=torch.float64)
    process = rk.Process(sphere, None, lambda x, u: u["dt"][..., None] * eye[:2, :2])
    sensors = {
        "all": rk.Sensor(sphere, None, eye[:2, :2]),
        "x": rk.Sensor(manifolds.Euclidean(1), lambda x, u: x[..., :1], eye[:1, :1]),
    }
    cell, belief = (
        rk.RiUKFCell(process, sensors, mean_iterations=1),
        rk.Belief(eye[2].expand(2, 3), eye[:2, :2] / 9),
    )
    stream = rk.RiUKF(cell, backend).stream(belief)
    for y in ({"x": eye[:2, :1]}, {}, {"all": eye[:2], "x": eye[1:, :1]}, {"all": eye[0]}):
        u = {"dt": eye[:1, :1] / 50}
        belief, innovations = cell(belief, y, u)
        close(stream(y, u).mean, belief.mean, 1e-12)
    close(stream.innovation["all"].nis, innovations["all"].nis, 1e-12)

    u = {"dt": u["dt"].expand(2, 1)}
    for y, message in (
        ({"all": 2 * eye[:2]}, "not a point"),
        ({"z": eye}, "sensors are"),
        ({"x": eye}, "must end in"),
    ):
        with pytest.raises(ValueError, match=message):
            stream(y, u)
    close(stream.belief.mean, belief.mean, 1e-12)
    with pytest.warns(RuntimeWarning, match="step 4.*NON_FINITE"):
        assert stream({"x": torch.tensor([[0.0], [math.inf]])}, u).status.tolist() == [0, 1]


@BACKENDS
def test_the_snapshot_holds_what_functions_close_over(backend):
    line, one = manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
    push, scale = one[0].clone(), 2.0
    process = rk.Process(line, lambda x, u: x + scale * push * u, one)
    ukf = rk.RiUKF(rk.RiUKFCell(process, rk.Sensor(line, None, one)), backend)
    stream = ukf.stream(rk.Belief(0 * push, one))
    push.fill_(5)
    scale = 3.0
    close(stream([math.nan], 0.5).mean, [1], 1e-14)
    fork = copy.deepcopy(stream)
    stream.refresh()
    close(stream([math.nan], 2.0).mean, [31], 1e-14)
    close(fork([math.nan], 2.0).mean, [5], 1e-14)


LINE, ONE = manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
EVERY_BACKEND = pytest.mark.parametrize("backend", ["eager", "staged", "fused", "auto"])


@EVERY_BACKEND
@pytest.mark.parametrize("route", ["attribute", "global", "cached_settings", "text_file"])
def test_the_model_is_frozen_whatever_it_reads(route, backend, tmp_path):
    read, write = ROUTES[route](tmp_path)
    write(2.0)
    sensors = {name: rk.Sensor(LINE, lambda x, u: read() * x, ONE) for name in "ab"}
    cell = rk.RiUKFCell(rk.Process(LINE, lambda x, u: read() * x, None), sensors)
    stream = rk.RiUKF(cell, backend).stream(rk.Belief(ONE[0], 0 * ONE))
    stream({"a": [0.0]})
    write(3.0)
    stream({"b": [0.0]})
    close(stream.innovation["b"].predicted, [8], 1e-14)
    stream.refresh()
    close(stream({}).mean, [12], 1e-14)


@EVERY_BACKEND
def test_an_edit_of_the_belief_counts(backend):
    cell = rk.RiUKFCell(rk.Process(LINE, None, ONE), rk.Sensor(LINE, None, ONE))
    stream = rk.RiUKF(cell, backend).stream(rk.Belief(0 * ONE[0], ONE))
    for edit in (lambda b: b.mean.fill_(50), lambda b: setattr(b, "mean", 50 * ONE[0])):
        stream([0.0]), stream([0.0])
        edit(stream.belief)
        stream.belief.covariance[0, 0] = 7.0
        belief = stream([math.nan])
        close(torch.cat([belief.mean, belief.covariance[0]]), [50, 8], 1e-14)


@EVERY_BACKEND
def test_the_first_sensor_that_is_present_reuses_the_predicted_points(backend):
    sensors = {name: rk.Sensor(LINE, lambda x, u: 1.0 * x, ONE) for name in "ab"}
    cell = rk.RiUKFCell(rk.Process(LINE, lambda x, u: 0.9 * x, ONE), sensors, redraw=False)
    belief = rk.Belief(0 * ONE[0], ONE)
    stream = rk.RiUKF(cell, backend).stream(belief)
    for names in ("b", "ab", "b", "a", "", "ab"):
        y = dict.fromkeys(names, ONE[0])
        belief = cell(belief, y)[0]
        close(stream(y).mean, belief.mean, 1e-12)
