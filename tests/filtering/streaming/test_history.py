"""Streams with a history: late samples, fixed-lag smoothing, and a belief that is set."""

import copy
import math

import numpy as np
import pytest
import torch

import torch_riukf as rk
from tests.references import Linear, check_smoother, close
from torch_riukf import manifolds
from torch_riukf.filtering.streaming import live

CIRCLE, ONE = manifolds.Circle(), torch.eye(1, dtype=torch.float64)
START = rk.Belief(3 * ONE[0], 0.1 * ONE)


def heading(density=0.01):
    process = rk.Process(
        CIRCLE,
        lambda x, u: CIRCLE.plus(x, u["rate"] * u["dt"]),
        lambda x, u: density * u["dt"][..., None],
    )
    sensors = {
        "compass": rk.Sensor(CIRCLE, None, lambda x, u: u["variance"][..., None]),
        "sine": rk.Sensor(manifolds.Euclidean(1), lambda x, u: x.sin(), 0.04 * ONE, gate=0.999),
    }
    return rk.RiUKFCell(process, sensors, mean_iterations=2)


@pytest.mark.parametrize(
    ("backend", "cell"),
    [
        ("fused", heading()),
        ("eager", rk.IMMCell([heading(), heading(0.3)], [[0.9, 0.1], [0.2, 0.8]])),
    ],
    ids=["fused", "imm"],
)
def test_shuffled_samples_give_the_result_of_the_merged_sequence(backend, cell):
    rng = np.random.default_rng(1)
    times, fixes, variances = (
        np.sort(rng.uniform(0, 2, (2, 6))),
        3 + rng.random((6, 1)),
        rng.random((6, 1)),
    )
    times[1, 2], sines = times[0, 2], 0.1 * rng.normal(size=(6, 1))
    times = np.sort(times)
    fixes = (fixes + math.pi) % math.tau - math.pi
    merged = rk.merge_streams(
        {"compass": (times[0], fixes, {"variance": variances}), "sine": (times[1], sines)},
        {"rate": ([0.0], [[0.2]])},
    )
    expected = rk.RiUKF(cell, "eager")(START, merged.ys, merged.us)

    samples = [
        ({"compass": y}, {"variance": v}, t)
        for t, y, v in zip(times[0], fixes, variances, strict=True)
    ]
    samples += [({"sine": y}, None, t) for t, y in zip(times[1], sines, strict=True)]
    samples.sort(key=lambda sample: sample[2] + rng.uniform(0, 1))
    stream = rk.RiUKF(cell, backend).stream(START, history=12, start=0.0)
    stream({}, {"rate": 0.2, "variance": np.ones(1)}, 0.0)
    for y, u, time in samples:
        stream(y, u, time)
        assert all(stream.innovation[name].measured.all() for name in y)
    assert stream.times == merged.time.tolist()
    close(stream.belief.mean, expected.final.mean, 1e-9)
    close(stream.belief.covariance, expected.final.covariance, 1e-9)


def test_numbered_steps_take_late_coordinates_and_smooth_with_a_lag():
    model = Linear.random()
    stream, buffer = rk.RiUKF(model.cell(), "eager").stream(model.belief(), history=5), np.zeros(3)
    for k, y in enumerate(model.ys):
        buffer[:] = *y[:2], math.nan
        stream(buffer)
        if k >= 3:
            stream([math.nan, math.nan, model.ys[k - 3, 2]], time=k - 3)
    model.ys[-3:, 2] = math.nan
    exact = model.exact()
    close(stream.belief.mean, exact.mean[-1], 1e-9)
    close(stream.log_likelihood, exact.log_likelihood[-4], 1e-9)
    close(stream.smooth(2)[0].mean, exact.smoothed_mean[-3], 1e-9)
    check_smoother(stream.smooth(), type(exact)(*[part[-5:] for part in exact]), 1e-9)
    for arguments, message in (((buffer, None, 10), "already"), ((buffer, None, 0.5), "start=")):
        with pytest.raises(ValueError, match=message):
            stream(*arguments)
    with pytest.raises(ValueError, match="history=6"):
        stream.smooth(5)


def running(history):
    stream = rk.RiUKF(heading(), "fused").stream(START, history=history, start=0)
    for k in range(1, 61):
        stream({"compass": [3.0]}, {"rate": 0.0, "variance": 0.1}, k)
    return stream


def test_the_cost_is_the_lateness_and_the_history_is_bounded(monkeypatch):
    stream, steps, step = running(50), [], live.LiveFilter.step
    monkeypatch.setattr(live.LiveFilter, "step", lambda *a: steps.append(1) or step(*a))
    for time, cost in ((61, 1), (58.5, 4), (40.5, 23)):
        steps.clear()
        stream({"sine": [0.1]}, time=time)
        assert len(steps) == cost
    assert len(stream.times) == 50


def test_a_sample_that_is_refused_changes_nothing():
    stream = running(4)
    untouched = copy.deepcopy(stream)
    for y, u, time, message in (
        ({"sine": [0.1]}, None, 56, "too old"),
        ({"sine": [0.1, 0.2]}, None, 57.5, "must end in"),
        ({}, {"dt": 1.0}, 61, "leave it out"),
        ({}, None, None, "needs its time"),
        ({}, None, math.nan, "finite number"),
    ):
        with pytest.raises(ValueError, match=message):
            stream(y, u, time)
    close(
        stream({"sine": [0.1]}, time=56.5).mean, untouched({"sine": [0.1]}, time=56.5).mean, 1e-12
    )
    with pytest.raises(ValueError, match="history= or start="):
        rk.RiUKF(heading()).stream(START)({}, time=1)


def test_catching_up_does_not_warn_of_old_problems_again(recwarn):
    stream = running(4)
    stream({"sine": [math.inf]}, time=61)
    stream({"sine": [0.1]}, time=59.5)
    assert len(recwarn) == 1
    assert stream.belief.status == rk.Status.NON_FINITE


def test_setting_the_belief_builds_nothing_and_ends_the_history(monkeypatch):
    stream, fresh = running(4), rk.Belief(torch.ones(1), scale_tril=0.5 * torch.eye(1))
    with monkeypatch.context() as patch:
        patch.setattr(live, "make_stepper", None)
        stream.belief = fresh
        belief = stream({"compass": [2.0]}, time=61)
    close(belief.mean, [1 + 0.26 / 0.36], 1e-12)
    with pytest.raises(ValueError, match="too old"):
        stream({}, time=59.5)
    with pytest.raises(ValueError, match="covariance"):
        stream.belief = rk.Belief(torch.ones(1), torch.eye(2))
