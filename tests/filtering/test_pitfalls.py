"""What users of other filters trip over, and long or dirty runs."""

import math

import numpy as np
import pytest
import torch

import torch_riukf as rk
from benchmarks import workloads
from tests.references import Linear, check_filter, check_same, check_smoother, close
from torch_riukf import manifolds, sigma

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

F64 = torch.float64
CIRCLE, SO3, ONE, EYE = (
    manifolds.Circle(),
    manifolds.SO3(),
    torch.eye(1, dtype=F64),
    torch.eye(3, dtype=F64),
)
IDENTITY = torch.tensor([1.0, 0, 0, 0], dtype=F64)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def turning(**options):
    process = rk.Process(SO3, lambda q, u: SO3.plus(q, q.new_tensor([0.2, 0.1, 0.0])), 1e-3 * EYE)
    return rk.RiUKFCell(process, rk.Sensor(SO3, lambda q, u: q, 1e-2 * EYE, **options))


def test_1_cholesky_holds_over_a_long_run_with_no_sensor_noise():
    model = Linear.random(m=2, steps=3000)._replace(R=np.zeros((2, 2)))
    model = model._replace(A=model.A / np.abs(np.linalg.eigvals(model.A)).max())
    check_filter(rk.RiUKF(model.cell())(model.belief(), model.ys), model.exact(), 1e-8)


def test_2_points_are_redrawn_after_the_process_noise():
    model = Linear.random()
    check_filter(rk.RiUKF(model.cell())(model.belief(), model.ys), model.exact(), 1e-10)
    reused = rk.RiUKF(model.cell(redraw=False))(model.belief(), model.ys)
    assert np.abs(reused.mean.numpy() - model.exact().mean).max() > 1e-2


def test_3_angles_wrap_in_the_smoother_too():
    one, rng = np.eye(1), np.random.default_rng(0)
    ys = 3 + 0.5 * np.arange(1, 31)[:, None] + 0.2 * rng.normal(size=(30, 1))
    line = Linear(
        one,
        one,
        0.01 * one,
        0.04 * one,
        np.array([0.5]),
        np.zeros(1),
        np.array([3.0]),
        0.1 * one,
        ys,
    )
    process = rk.Process(CIRCLE, lambda x, u: x + 0.5, line.Q)
    ukf = rk.RiUKF(rk.RiUKFCell(process, rk.Sensor(CIRCLE, None, line.R)))
    smoothed, exact = ukf.smooth(line.belief(), np.angle(np.exp(1j * ys))), line.exact()
    close(smoothed.mean, np.angle(np.exp(1j * exact.smoothed_mean)), 1e-10)
    close(smoothed.covariance, exact.smoothed_covariance, 1e-10)


def test_4_quaternions_may_flip_sign():
    cell, belief = turning(), rk.Belief(IDENTITY, 0.1 * EYE)
    _, ys = rk.simulate(cell.process, cell.sensor, belief, 40, batch_shape=3, generator=seeded())
    signs = torch.randint(2, (40, 3, 1), generator=seeded()) * 2 - 1
    ukf = rk.RiUKF(cell, "eager")
    check_same(ukf.smooth(belief, ys), ukf.smooth(belief, ys * signs), 1e-13)


def test_5_a_half_turn_has_a_logarithm_and_the_identity_a_gradient():
    cell = rk.RiUKFCell(
        rk.Process(SO3, lambda q, u: q, 0 * EYE), rk.Sensor(SO3, lambda q, u: q, 0.01 * EYE)
    )
    belief = rk.Belief(IDENTITY, 0.01 * EYE)
    _, innovation = cell(belief, IDENTITY.roll(1))
    close(innovation.residual.abs(), np.array([math.pi, 0, 0]), 1e-12)
    jacobian = torch.func.jacrev(lambda c: SO3.log(cell(belief, SO3.exp(c))[0].mean))(0 * EYE[0])
    close(jacobian, EYE / 2, 1e-12)


def test_6_the_smoother_uses_each_steps_noise():
    model, dt = Linear.random(), np.random.default_rng(0).uniform(0.01, 5, 12)
    process = model.process(noise=lambda x, u: u[..., None, None] * torch.tensor(model.Q))
    ukf = rk.RiUKF(rk.RiUKFCell(process, model.sensor()))
    check_smoother(ukf.smooth(model.belief(), model.ys, dt), model.exact(dt), 1e-9)


def test_7_sensors_of_different_rates_and_sizes():
    model = Linear.random(steps=8)._replace(R=np.eye(3), A=np.eye(4))
    times, fast, slow = (
        np.array([0.1, 0.2, 0.25, 0.3, 0.4, 0.4, 0.5, 0.9]),
        [0, 1, 3, 4, 5, 6],
        [2, 4, 7],
    )
    merged = rk.merge_streams(
        {"fast": (times[fast], model.ys[fast, :2]), "slow": (times[slow], model.ys[slow, 2:])},
        start=0,
    )
    model.ys[[2, 7], :2] = model.ys[[0, 1, 3, 5, 6], 2] = np.nan
    sensors = {
        name: model._replace(H=model.H[rows], R=model.R[rows, rows], r=model.r[rows]).sensor()
        for name, rows in {"fast": slice(2), "slow": slice(2, 3)}.items()
    }
    process = model.process(noise=lambda x, u: u["dt"][..., None] * torch.tensor(model.Q))
    track = rk.RiUKF(rk.RiUKFCell(process, sensors))(model.belief(), merged.ys, merged.us)
    check_filter(track, model.exact(np.diff(times, prepend=0)), 1e-10)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_8_a_missing_component_and_nan_padding_lose_nothing(backend):
    model = Linear.random()
    model.ys[2, 0] = np.nan
    short = model._replace(ys=model.ys[:5]).exact()
    ys, us = np.stack([model.ys] * 3, 1), np.ones((12, 3))
    ys[5:, 1], us[5:, 1], us[:, 2] = np.inf, np.nan, np.nan
    gain = torch.tensor(1.0, dtype=F64, requires_grad=True)
    process = model.process(noise=lambda x, u: (gain * u)[..., None, None] * torch.tensor(model.Q))
    ukf = rk.RiUKF(rk.RiUKFCell(process, model.sensor()), backend)
    track, smoothed = (run(model.belief(), ys, us, [12, 5, 0]) for run in (ukf, ukf.smooth))
    close(track.mean[:, 0], model.exact().mean, 1e-10)
    close(track.mean[4:, 1], np.tile(short.mean[-1], (8, 1)), 1e-10)
    close(track.log_likelihood[:, 1], np.pad(short.log_likelihood, (0, 7)), 1e-10)
    close(smoothed.mean[:5, 1], short.smoothed_mean, 1e-10)
    close(smoothed.final.covariance[1:], np.array([short.covariance[-1], model.P0]), 1e-10)
    assert torch.autograd.grad(track.log_likelihood.sum() + smoothed.mean.sum(), gain)[0].isfinite()


def test_9_after_a_long_gap_the_filter_recovers():
    cell, belief, _, _ = workloads.curved(1, (), F64)
    gyro = torch.randn(2600, 1, 3, dtype=F64, generator=seeded())
    states, ys = rk.simulate(
        cell.process, cell.sensor, belief, us=gyro, batch_shape=20, generator=seeded()
    )
    ys[300:2300] = math.nan
    track = rk.RiUKF(cell)(belief, ys, gyro)
    assert (track.std[2299, :, :3] > 3 * track.std[299, :, :3]).all()
    assert SO3.dist(track.mean[-1, :, :4], states[-1, :, :4]).max() < 0.05


@pytest.mark.parametrize("rule", [sigma.Scaled(alpha=1e-3), None, sigma.Minimum()], ids=repr)
@pytest.mark.parametrize("std", [0.1, 1.6, 3.0])
def test_10_a_mean_angle_is_not_turned_by_pi(rule, std):
    cell = rk.RiUKFCell(
        rk.Process(CIRCLE, lambda x, u: x + 0.1, None), rk.Sensor(CIRCLE, None, ONE), rule
    )
    predicted = cell.predict(rk.Belief(3.1 * ONE[0], std**2 * ONE))
    close(predicted.mean, np.array([3.2 - 2 * math.pi]), 1e-8)
    close(predicted.std, np.array([std]), 1e-6)
    assert predicted.status == 0


def test_10_a_heading_too_wide_for_its_points_is_flagged():
    space = manifolds.Product(heading=CIRCLE, position=manifolds.Euclidean(2))
    cell = rk.RiUKFCell(rk.Process(space, lambda x, u: x, None), rk.Sensor(space, None, EYE))
    predicted = cell.predict(rk.Belief(EYE[0], 9 * EYE))
    close(predicted.mean, EYE[0], 1e-12)
    assert predicted.status == rk.Status.WIDE_SPREAD


def test_11_a_million_float32_steps_stay_symmetric_definite_and_consistent():
    cell, belief, _, _ = workloads.curved(1, (), torch.float32)
    generator, ukf, scores = seeded(), rk.RiUKF(cell, "fused"), []
    state = (
        rk.Belief(belief.mean, belief.covariance, manifold=workloads.STATE)
        .sample(16, generator)
        .double()
    )
    for _ in range(20):
        gyro = torch.randn(50_000, 1, 3, generator=generator)
        states, ys = rk.simulate(
            cell.process, cell.sensor, state, us=gyro, generator=generator, backend="fused"
        )
        belief, state = ukf(belief, ys.float(), gyro, keep="final").final, states[-1]
        error = workloads.STATE.minus(state, belief.mean.double())
        scores.append((error * torch.linalg.solve(belief.covariance.double(), error)).mean())
    assert belief.mean.dtype == torch.float32
    assert torch.equal(belief.covariance, belief.covariance.mT)
    assert (torch.linalg.eigvalsh(belief.covariance.double()) > 0).all()
    close(belief.mean[:, :4].norm(dim=-1), torch.ones(16), 3e-7)
    assert 0.85 < np.mean(scores) < 1.15


@pytest.mark.parametrize(("options", "bound"), [({"gate": 0.999}, 1.2), ({"tails": 4.0}, 1.3)])
def test_gross_outliers(options, bound):
    plain, belief = turning(), rk.Belief(IDENTITY, 0.01 * EYE)
    states, ys = rk.simulate(
        plain.process, plain.sensor, belief, 60, batch_shape=100, generator=seeded()
    )
    outlier = torch.rand(60, 100, 1, generator=seeded(1)) < 0.05
    dirty = torch.where(outlier, SO3.random(60, 100, 4, dtype=F64, generator=seeded(2)), ys)

    def rmse(cell, ys):
        return SO3.dist2(rk.RiUKF(cell, "eager")(belief, ys).mean, states).mean().sqrt()

    assert rmse(turning(**options), dirty) < bound * rmse(plain, ys) < rmse(plain, dirty) / 1.5


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_a_rejected_measurement_counts_at_the_gate_of_its_own_size(backend):
    plane, eye = manifolds.Euclidean(2), EYE[:2, :2]
    cell = rk.RiUKFCell(rk.Process(plane, None, None), rk.Sensor(plane, None, eye, gate=0.99))
    ys = torch.tensor([[[4.0, math.nan], [4.0, 0.0], [40.0, 0.0]]], dtype=F64)
    track = rk.RiUKF(cell, backend)(rk.Belief(0 * eye[0], eye), ys)
    assert track.innovation.rejected.tolist() == [[True, False, True]]
    close(track.mean[0, :, 0], [0, 2, 0], 1e-14)
    distances, sizes = (
        np.array([2.5758293035489004**2, 8, -2 * math.log(0.01)]),
        np.array([1, 2, 2]),
    )
    close(track.log_likelihood[0], -(distances + sizes * math.log(4 * math.pi)) / 2, 1e-12)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_the_iterated_update_finds_a_sharp_posterior(backend):
    sphere, plane = manifolds.Sphere(2), manifolds.Euclidean(2)
    truth = sphere.plus(EYE[2], 0.4 * EYE[0, :2] - 0.3 * EYE[1, :2])

    def h(x, u):
        return (2 * x[..., :2]).exp()

    errors = []
    for iterations in (1, 6):
        sensor = rk.Sensor(plane, h, 1e-8 * EYE[:2, :2], iterations=iterations)
        ukf = rk.RiUKF(rk.RiUKFCell(rk.Process(sphere, None, None), sensor), backend)
        errors.append(
            sphere.dist(ukf(rk.Belief(EYE[2], 0.1 * EYE[:2, :2]), h(truth, None)[None]).mean, truth)
        )
    assert errors[1] < 1e-5 < 1e-2 < errors[0]


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("square_root", [False, True])
def test_a_recording_in_pieces(square_root, backend):
    cell, belief = turning(), rk.Belief(IDENTITY, 0.1 * EYE)
    cell.square_root = square_root
    _, ys = rk.simulate(cell.process, cell.sensor, belief, 20, batch_shape=2, generator=seeded())
    ukf = rk.RiUKF(cell, backend)
    whole, head = ukf.smooth(belief, ys), ukf(belief, ys[:8], keep="final")
    close(head.log_likelihood, whole.log_likelihood[:8].sum(0, keepdim=True), 1e-12)
    tail = ukf.smooth(head.final, ys[8:])
    close(tail.mean, whole.mean[8:], 1e-13)
    close(ukf.smooth(belief, ys[:9], last=tail[0]).covariance, whole.covariance[:9], 1e-13)


@pytest.mark.parametrize("group", [manifolds.SE2, manifolds.SE3])
def test_a_pose_in_world_coordinates_far_from_the_origin(group):
    space, tracks = group("world"), []
    k, eye = 2 if space.dim == 3 else 3, torch.eye(space.dim, dtype=F64)
    twist, fixes = 0.02 * eye[space.dim - k - 1] + 0.1 * eye[space.dim - k], torch.randn(40, k) / 20
    process = rk.Process(
        space, lambda x, u, w: group().plus(x, twist + w), 1e-4 * eye, additive=False
    )
    sensor = rk.Sensor(manifolds.Euclidean(k), lambda x, u: x[..., -k:], 0.0025 * eye[:k, :k])
    for northing in (0.0, 9e6):
        start = space.origin(dtype=F64).clone()
        start[1 - k] = northing
        ukf = rk.RiUKF(rk.RiUKFCell(process, sensor), "eager")
        track = ukf(rk.Belief(start, 0 * eye), start[-k:] + fixes.double())
        tracks.append(track.mean[:, -k:] - start[-k:])
    close(*tracks, 1e-3)
