"""The IMM beside filterpy's, plain cells and finite differences."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from filterpy.kalman import IMMEstimator, KalmanFilter

import torch_riukf as rk
from tests.references import Linear, check_same, close
from torch_riukf import manifolds

TRANSITION = np.array([[0.8, 0.15, 0.05], [0.1, 0.9, 0.0], [0.3, 0.2, 0.5]])
FIRST = np.array([0.2, 0.5, 0.3])
MODELS = [Linear.random(seed, n=2, m=2) for seed in range(3)]
START, YS = MODELS[0].belief(), MODELS[0].ys


def linear_imm(transition=TRANSITION, probabilities=FIRST, **options):
    return rk.IMMCell([model.cell(**options) for model in MODELS], transition, probabilities)


def filterpy_imm(ys, transition=TRANSITION):
    """Means, covariances, mode probabilities and log-likelihoods."""
    filters, rows = [KalmanFilter(2, 2) for _ in MODELS], []
    for each, model in zip(filters, MODELS, strict=True):
        each.F, each.H, each.Q, each.R = model.A, model.H, model.Q, model.R
        each.x, each.P = MODELS[0].x0.copy(), MODELS[0].P0.copy()
    imm = IMMEstimator(filters, FIRST, transition)
    for y in ys:
        imm.predict()
        prior = imm.cbar.copy()
        imm.update(y)
        rows.append((imm.x.copy(), imm.P.copy(), imm.mu.copy(), np.log(prior @ imm.likelihood)))
    return [np.array(column) for column in zip(*rows, strict=True)]


def check_track(track, expected, tolerance=1e-9):
    found = track.mean, track.covariance, track.mode_probabilities, track.log_likelihood
    for actual, wanted in zip(found, expected, strict=True):
        close(actual, wanted, tolerance)


@pytest.mark.parametrize(
    ("backend", "square_root"), [("eager", False), ("eager", True), ("staged", False)]
)
def test_linear_models_equal_filterpy(backend, square_root):
    ys = np.stack([YS, 2 * MODELS[1].ys], 1)
    track = rk.RiUKF(linear_imm(square_root=square_root), backend)(START, ys)
    assert track.backend == backend
    check_track(
        track,
        [np.stack(pair, 1) for pair in zip(*map(filterpy_imm, ys.swapaxes(0, 1)), strict=True)],
    )


def test_fused_runs_and_streams_equal_filterpy():
    ukf, expected = rk.RiUKF(linear_imm(), "fused"), filterpy_imm(YS)
    check_track(ukf(START, YS), expected)
    stream = ukf.stream(START)
    for k, y in enumerate(YS):
        close(stream(y).mode_probabilities, expected[2][k], 1e-9)
    close(stream.belief.covariance, expected[1][-1], 1e-9)
    assert stream.backend == "fused"


def test_a_belief_carries_its_modes_wherever_it_goes():
    imm, expected = linear_imm(), filterpy_imm(YS)
    ukf = rk.RiUKF(imm, "eager")
    head = ukf(START, YS[:5])
    for belief in (
        head[-1],
        head.final.detach().to("cpu"),
        pickle.loads(pickle.dumps(head.final)),
        imm.belief(list(head.final.modes), head.final.mode_probabilities),
    ):
        check_track(ukf(belief, YS[5:]), [column[5:] for column in expected])
    belief, innovation = copy.deepcopy(imm).correct(imm.predict(head.final), YS[5])
    close(belief.mean, expected[0][5], 1e-9)
    close(innovation.log_likelihood, expected[3][5], 1e-9)
    mapped = torch.func.vmap(lambda belief, y: imm(belief, y)[0])(head[:], torch.tensor(YS[1:6]))
    close(mapped.mode_probabilities, expected[2][1:6], 1e-9)


def test_the_innovation_has_the_moments_of_the_predicted_mixture():
    weights, means, covariances = FIRST @ TRANSITION, [], []
    for m in MODELS:
        means.append(m.H @ m.A @ MODELS[0].x0)
        covariances.append(m.H @ (m.A @ MODELS[0].P0 @ m.A.T + m.Q) @ m.H.T + m.R)
    mean = weights @ means
    spread = np.cov(np.array(means).T, aweights=weights, bias=True)
    covariance = np.tensordot(weights, covariances, 1) + spread
    innovation = linear_imm()(START, YS[0])[1]
    close(innovation.residual, YS[0] - mean, 1e-12)
    close(innovation.covariance, covariance, 1e-12)
    close(innovation.nis, (YS[0] - mean) @ np.linalg.solve(covariance, YS[0] - mean), 1e-10)


@pytest.mark.parametrize("learned", [False, True])
def test_the_identity_gives_a_bank_of_filters(learned):
    ukf = rk.RiUKF(linear_imm(torch.eye(3).requires_grad_(learned)), "eager")
    exact = [model._replace(x0=MODELS[0].x0, P0=MODELS[0].P0, ys=YS).exact() for model in MODELS]
    scores = np.log(FIRST) + np.stack([each.log_likelihood.cumsum() for each in exact], 1)
    track = ukf(START, YS)
    close(track.mode_probabilities, torch.tensor(scores).softmax(-1), 1e-10)
    for k, each in enumerate(exact):
        close(track[:].modes[:, k].covariance, each.covariance, 1e-10)


def test_a_mode_comes_back_from_below_the_smallest_float():
    line, one = manifolds.Euclidean(1), torch.eye(1)
    cells = [
        rk.RiUKFCell(rk.Process(line, None, None), rk.Sensor(line, lambda x, u, b=b: x + b, one))
        for b in (0.0, 20.0)
    ]
    ys = torch.tensor([0.0] * 3 + [20.0] * 4)[:, None]
    track = rk.RiUKF(rk.IMMCell(cells, torch.eye(2)), "eager")(rk.Belief(0 * one[0], 0 * one), ys)
    assert track.mode_probabilities[[2, 6], 1].tolist() == [0, 1]


@pytest.mark.parametrize(
    "space",
    [manifolds.Sphere(2), manifolds.SE2(), manifolds.SO3(), manifolds.SPD(2)],
    ids=repr,
)
def test_equal_modes_are_the_plain_filter(space):
    eye = torch.eye(space.dim, dtype=torch.float64)
    process = rk.Process(space, lambda x, u: space.plus(x, 0.1 * eye[0]), 0.01 * eye)
    cell = rk.RiUKFCell(process, rk.Sensor(space, None, 0.02 * eye))
    start = rk.Belief(space.random(dtype=torch.float64), 0.05 * eye)
    ys = rk.simulate(process, cell.sensor, start, 4, batch_shape=2, backend="eager").measurements
    ys[1, 0] = math.nan
    plain, imm = (rk.RiUKF(c, "eager") for c in (cell, rk.IMMCell([cell] * 3, TRANSITION)))
    check_same(imm(start, ys, lengths=[4, 2]), plain(start, ys, lengths=[4, 2]), 1e-10)


def test_mixing_takes_the_short_way_round_and_transports_covariances():
    circle, one = manifolds.Circle(), torch.eye(1, dtype=torch.float64)
    cell = rk.RiUKFCell(rk.Process(circle, None, None), rk.Sensor(circle, None, one))
    starts = [rk.Belief(angle * one[0], 0.01 * one) for angle in (math.pi - 0.1, 0.3 - math.pi)]
    mixed = rk.IMMCell([cell, cell], torch.eye(2)).belief(starts)
    close(mixed.mean, [0.1 - math.pi], 1e-12)
    close(mixed.covariance, [[0.01 + 0.2**2]], 1e-12)

    # Two points of a great circle, each uncertain along it alone, and so is their mixture.
    sphere, axis = manifolds.Sphere(2), torch.tensor([1.0, 2.0, 2.0], dtype=torch.float64) / 3
    a = torch.tensor([2.0, 1.0, -2.0], dtype=torch.float64) / 3
    points = [a * math.cos(t) + torch.linalg.cross(axis, a) * math.sin(t) for t in (0, 1.2, 0.9)]
    along = [sphere.to_coordinates(x, torch.linalg.cross(axis, x)) for x in points]
    cell = rk.RiUKFCell(rk.Process(sphere, None, None), rk.Sensor(sphere, None, torch.eye(2)))
    starts = [rk.Belief(x, 0.04 * c.outer(c)) for x, c in zip(points[:2], along[:2], strict=True)]
    mixed = rk.IMMCell([cell, cell], torch.eye(2)).belief(starts, [0.25, 0.75])
    close(mixed.mean, points[2], 1e-12)
    close(mixed.covariance, (0.04 + 0.25 * 0.75 * 1.2**2) * along[2].outer(along[2]), 1e-12)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_gradients_on_a_circle_equal_finite_differences(backend):
    circle, one = manifolds.Circle(), torch.eye(1, dtype=torch.float64)
    ys = torch.tensor([2.9, -3.1, math.nan, -2.2], dtype=torch.float64)[:, None]
    sensor, start = rk.Sensor(circle, None, 0.02 * one), rk.Belief(2.8 * one[0], 0.1 * one)
    cells = [
        rk.RiUKFCell(rk.Process(circle, f, 0.01 * one), sensor, mean_iterations=2)
        for f in (None, lambda x, u: circle.plus(x, u))
    ]

    def run(transition, probabilities, turn):
        ukf = rk.RiUKF(rk.IMMCell(cells, transition, probabilities), backend)
        track = ukf(start, ys, turn.expand(4, 1))
        return track.log_likelihood.sum(), track.mean[-1], track.mode_probabilities[-1]

    values = [[0.9, 0.1], [0.3, 0.7]], [0.6, 0.4], [0.3]
    arguments = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]
    assert torch.autograd.gradcheck(run, arguments, fast_mode=True)


def test_a_transition_for_each_filter_or_from_the_inputs():
    matrices = np.stack([TRANSITION, TRANSITION[::-1]])
    expected = zip(*[filterpy_imm(YS, matrix) for matrix in matrices], strict=True)
    expected, ys = [np.stack(pair, 1) for pair in expected], np.stack([YS, YS], 1)
    check_track(rk.RiUKF(linear_imm(matrices), "eager")(START, ys), expected)
    check_track(rk.RiUKF(linear_imm(lambda x, u: u), "eager")(START, ys, matrices[None]), expected)


def walks(*variances, **options):
    line, one = manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
    sensor = rk.Sensor(line, None, 1e-6 * one, **options)
    cells = [rk.RiUKFCell(rk.Process(line, None, q * one), sensor) for q in variances]
    return cells, rk.Belief(0 * one[0], 0 * one)


def test_a_gate_does_not_favour_the_mode_that_rejects():
    cells, start = walks(1e-6, 1e4, gate=0.99)
    imm = rk.IMMCell(cells, [[0.5, 0.5], [0.5, 0.5]])
    belief, innovation = imm(start, [100.0])
    close(belief.mode_probabilities, [0, 1], 1e-12)
    assert not innovation.rejected
    belief, innovation = imm(start, [1e4])
    close(belief.mode_probabilities, [0.5, 0.5], 1e-12)
    assert innovation.rejected


def test_bad_inputs_skip_the_step_and_a_lost_mode_spoils_no_other():
    ukf, us = rk.RiUKF(linear_imm(), "eager", on_failure="ignore"), np.zeros((12, 1))
    us[4] = math.nan
    track = ukf(START, YS, us)
    assert track.status.nonzero().tolist() == [[4]]
    close(track.mean[-1], filterpy_imm(np.delete(YS, 4, 0))[0][-1], 1e-9)

    (cell,), start = walks(1.0)
    lost = rk.RiUKFCell(rk.Process(cell.process.manifold, lambda x, u: x / 0, None), cell.sensor)
    belief, innovation = rk.IMMCell([lost, cell], [[0.5, 0.5], [0.5, 0.5]])(start, [1.0])
    assert belief.status == rk.Status.NON_FINITE
    close(belief.mean, cell(start, [1.0])[0].mean, 1e-12)
    close(innovation.log_likelihood, cell(start, [1.0])[1].log_likelihood + math.log(0.5), 1e-12)


def test_cells_keep_their_memories_and_hooks():
    (plain, other), start = walks(1.0, 2.0)
    counting = rk.RiUKFCell(plain.process, plain.sensor, memory=lambda m, *_: m + 1)
    calls = []
    other.register_forward_hook(lambda *_: calls.append(1))
    imm = rk.IMMCell([counting, other], [[0.5, 0.5], [0.5, 0.5]])
    start = rk.Belief(start.mean, start.covariance, memory=torch.zeros(1))
    track = rk.RiUKF(imm, "eager")(start, np.zeros((3, 1)))
    assert track.final.modes.memory.tolist() == [[3], [0]]
    assert len(calls) == 3
    with pytest.raises(ValueError, match="apart"):
        imm.predict(start)


def test_mistakes_are_named():
    (cell, _), start = walks(1.0, 2.0)
    circle, even = manifolds.Circle(), [[0.5, 0.5], [0.5, 0.5]]
    named = rk.RiUKFCell(cell.process, {"a": cell.sensor})
    turning = rk.RiUKFCell(rk.Process(circle, None, None), cell.sensor)
    compass = rk.RiUKFCell(cell.process, rk.Sensor(circle, None, torch.eye(1)))
    for make, message in (
        (lambda: rk.RiUKF(rk.IMMCell([cell] * 2, even)).smooth(start, [[0.0]]), "no smoother"),
        (lambda: rk.IMMCell(cell, even), "list of RiUKFCells"),
        (lambda: rk.IMMCell([cell, named], even), "same sensors"),
        (lambda: rk.IMMCell([cell, turning], even), "one manifold for their state"),
        (lambda: rk.IMMCell([cell, compass], even)(start, [0.0]), "for their sensor"),
        (lambda: rk.IMMCell([cell] * 3, even), r"\(..., 3, 3\) for 3 cells"),
        (lambda: rk.IMMCell([cell] * 2, [[0.9, 0.2], [0.1, 0.8]]), "each row sums to 1"),
        (lambda: rk.IMMCell([cell] * 2, even, [1.5, -0.5]), "not negative"),
        (lambda: rk.IMMCell([cell] * 2, lambda x, u: x).predict(start), "result of transition"),
        (lambda: rk.IMMCell([cell] * 2, even).belief([start]), "list of 2 beliefs"),
        (
            lambda: rk.IMMCell([cell], [[1.0]])(rk.IMMCell([cell] * 2, even).predict(start), [0.0]),
            "has 2 modes",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            make()


@pytest.mark.parametrize("mistake", [torch.exp, torch.log, lambda matrix: matrix / 2])
def test_a_transition_function_that_gives_no_probabilities_is_reported(mistake):
    ukf = rk.RiUKF(linear_imm(lambda x, u: mistake(u)), "eager", on_failure="raise")
    with pytest.raises(RuntimeError, match="transition function gives probabilities"):
        ukf(START, YS[:2], np.array(TRANSITION)[None])
