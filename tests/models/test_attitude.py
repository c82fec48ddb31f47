"""The attitude filter on recordings simulated with SciPy's rotations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from torch_riukf.io import Recording
from torch_riukf.models import AttitudeFilter, attitude, attitude_error

LEVEL = Rotation.from_euler("z", 0.7)


def simulate(seconds=40, hz=100, *, rest=0, bias=1.0, base=LEVEL, jitter=0.0, seed=0, swing=1.0):
    """A body that sways and shakes after `rest` seconds. `bias` is in °/s on each axis."""
    rng = np.random.default_rng(seed)
    phases = rng.uniform(0, 6, (2, 3))
    time = np.cumsum((1 + jitter * rng.uniform(-1, 1, seconds * hz + 1)) / hz)
    moving = swing * (np.clip(time - rest, 0, 1)[:, None] if rest else np.ones(1))
    angles = moving * [1.5, 0.6, 0.9] * np.sin(time[:, None] * [0.5, 1.3, 1.9] + phases[0])
    pose = base * Rotation.from_euler("ZYX", angles)
    force = moving * 1.5 * np.sin(time[:, None] * [4.1, 5.3, 6.7] + phases[1])
    gyro = (pose[:-1].inv() * pose[1:]).as_rotvec() / np.diff(time)[:, None]
    back = pose[1:].inv()

    def noisy(exact, density):
        return exact + density * np.sqrt(hz) * rng.normal(size=exact.shape)

    return Recording(
        time=time[1:],
        gyro=noisy(gyro + np.radians(bias) * np.array([1, -1, 1]), 2e-4),
        accelerometer=noisy(back.apply(force[1:] + np.array([0, 0, 9.81])), 3e-3),
        magnetometer=noisy(back.apply([0, 20, -40]), 0.04),
        truth=pose[1:].as_quat(scalar_first=True),
    )


def take(log, rows):
    fields = (log.time, log.gyro, log.accelerometer, log.magnetometer, log.truth)
    return Recording(*[None if field is None else field[rows] for field in fields])


def run(*logs, **options):
    options.setdefault("warn", lambda index, text: pytest.fail(f"a false alarm: {text}"))
    estimates = AttitudeFilter(backend="fused", on_failure="raise").run(logs, **options)
    return estimates if len(logs) > 1 else estimates[0]


def errors(estimate, log):
    """(T, 3) degrees about east, north and up."""
    ours, true = (
        Rotation.from_quat(q, scalar_first=True) for q in (estimate.quaternion, log.truth)
    )
    return (ours * true.inv()).as_rotvec(degrees=True)


def rmse(estimate, log, after=10):
    late = errors(estimate, log)[log.time > log.time[0] + after]
    return np.sqrt(np.square(late).sum(-1).mean())


def assert_same(ours, theirs, rows=slice(None), atol=1e-9):
    for a, b in zip(ours[:4], theirs[:4], strict=True):
        assert_allclose(a[rows], b[rows], rtol=0, atol=atol)


@pytest.mark.parametrize(
    "options",
    [
        {"hz": 25},
        {"hz": 1000, "seconds": 25},
        {"jitter": 0.8},
        {"bias": 3.0},
        {"rest": 5, "bias": 2.0},
        {"base": Rotation.from_euler("x", np.pi)},
        {"base": Rotation.from_euler("y", np.pi / 2), "rest": 3},
        {"base": Rotation.from_euler("z", np.pi), "rest": 3},
    ],
)
def test_finds_attitude_and_bias(options):
    log = simulate(**options)
    estimate = run(log)
    assert rmse(estimate, log) < 1
    bias = options.get("bias", 1.0) * np.array([1, -1, 1])
    assert_allclose(estimate.bias[-1].rad2deg(), bias, atol=0.1)
    assert (np.abs(errors(estimate, log)) < 3 * estimate.std.rad2deg().numpy()).mean() > 0.99


def test_uncertainty_does_not_depend_on_the_rate():
    slow, fast = run(simulate(hz=50), simulate(hz=800))
    assert_allclose(slow.std[-1], fast.std[-1], rtol=0.05)


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_magnetometer_unit_does_not_matter(unit):
    log = simulate(10, rest=4)
    assert_same(*run(log, replace(log, magnetometer=unit * log.magnetometer)))


def test_holes_and_a_slow_late_magnetometer():
    log, rng = simulate(), np.random.default_rng(1)
    log.magnetometer[(np.arange(len(log)) % 20 > 0) | (log.time < 3)] = np.nan
    log.accelerometer[(rng.random(len(log)) < 0.1) | (log.time < 1.5), 1] = np.nan
    log.gyro[(rng.random(len(log)) < 0.02) | (log.time < 0.03), 2] = np.nan
    assert rmse(run(log), log, after=15) < 1.5


def test_a_repeated_sample_changes_nothing():
    log = simulate(20)
    rows = np.sort(np.r_[np.arange(len(log)), np.arange(150, len(log), 97)])
    once, twice = run(log, take(log, rows))
    assert attitude_error(once.quaternion[rows], twice.quaternion).max() < np.radians(0.05)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("gap", [0.1, 0.4, 2, 20, 1e6])
def test_recovers_from_a_gap(gap, smooth):
    log = simulate(70)
    log = take(log, (log.time < 20) | (log.time > 20 + min(gap, 20)))
    log = take(replace(log, time=log.time + (log.time > 20) * max(gap - 20, 0)), slice(None))
    estimate = run(log, smooth=smooth)
    assert rmse(estimate, log, after=30 + gap) < 1
    assert (np.abs(errors(estimate, log)) < 4 * estimate.std.rad2deg().numpy()).mean() > 0.99


def test_turned_over_during_a_gap():
    before = simulate(10, rest=99, base=Rotation.identity())
    after = simulate(10, rest=99, base=Rotation.from_euler("x", np.pi))
    fields = [
        np.concatenate([getattr(x, name) for x in (before, after)])
        for name in ("gyro", "accelerometer", "magnetometer", "truth")
    ]
    log = Recording(np.r_[before.time, after.time + 30], *fields)
    assert rmse(run(log), log, after=32) < 1


def test_the_field_from_before_a_gap_does_not_set_the_heading_after_it():
    before, after = (simulate(5, rest=99, base=Rotation.from_euler("z", yaw)) for yaw in (0, 2))
    fields = [
        np.concatenate([getattr(before, name)[:-2], getattr(after, name)])
        for name in ("gyro", "accelerometer", "magnetometer", "truth")
    ]
    log = Recording(np.r_[before.time[:-2], after.time + 30], *fields)
    assert np.abs(errors(run(log), log)[log.time > 30]).max() < 5


def test_heading_is_kept_over_a_gap_with_no_magnetometer():
    log = replace(simulate(40, rest=3, base=Rotation.identity()), magnetometer=None)
    log = take(log, np.r_[:1000, [999] * 300])
    log.gyro[1000:], log.accelerometer[1000:] = (
        0,
        Rotation.from_quat(log.truth[-1], scalar_first=True).inv().apply([0, 0, 9.81]),
    )
    log.dt[1000:] = np.r_[60, [0.01] * 299]
    quaternion = run(log).quaternion
    assert attitude_error(quaternion[1000], quaternion[999])[0] < np.radians(2)


@pytest.mark.parametrize("degrees", [30, 100, 140, 180])
def test_rights_itself_after_a_turn_that_the_gyro_got_wrong(degrees):
    log = simulate(60, rest=5)
    log.gyro[2000, 0] += np.radians(degrees) * 100
    assert attitude_error(run_told(log)[0].quaternion, log.truth)[4000:, 2].max() < np.radians(1.5)


def test_shrugs_off_wild_readings():
    log = simulate(rest=5)
    log.accelerometer[300::313] *= -1  # as a tapped sensor rings
    log.accelerometer[2000], log.magnetometer[1500] = [150, 0, 0], 1e20
    assert rmse(run(log), log) < 0.5


def test_leaves_behind_a_field_that_was_disturbed_at_the_start():
    log = simulate(120, rest=5)
    back = Rotation.from_quat(log.truth[:1000], scalar_first=True).inv()
    log.magnetometer[:1000] += back.apply([30, 0, -15])
    assert rmse(run(log), log, after=90) < 3


def test_the_smoother_knows_from_the_start_which_field_is_the_usual_one():
    log = simulate(60, rest=5)
    back = Rotation.from_quat(log.truth[:800], scalar_first=True).inv()
    log.magnetometer[:800] += back.apply([30, 0, -15])
    assert rmse(run(log, smooth=True), log, after=0) < 1


def walk_in_loops(bias):
    """A minute at 1 m/s round a circle, with a swaying hand, no rest and no magnetometer."""
    rng, time = np.random.default_rng(0), np.arange(6001) / 100
    yaw, gait = 0.6 * time, 2 * np.pi * 1.8 * time
    sway = 0.15 * np.sin(time[:, None] * [0.9, 1.7] + [0, 1]) + 0.03 * np.sin(gait)[:, None]
    pose = Rotation.from_euler("ZYX", np.c_[yaw, sway])
    force = Rotation.from_euler("z", yaw[:, None]).apply(
        np.c_[np.sin(gait), 0.6 + 0.7 * np.sin(gait / 2), 9.81 + 2 * np.cos(gait)]
    )
    gyro = 100 * (pose[:-1].inv() * pose[1:]).as_rotvec() + np.radians(bias)
    readings = gyro, pose.inv().apply(force)[1:]
    noisy = [
        x + std * rng.normal(size=x.shape) for x, std in zip(readings, (2e-3, 0.03), strict=True)
    ]
    return Recording(time[1:], *noisy, truth=pose[1:].as_quat(scalar_first=True))


def test_walking_in_loops_is_not_taken_for_bias():
    log = walk_in_loops([0, 0, 0])
    estimate = run(log)
    # A bias of 2.1°/s would explain the pull of the bend just as well.
    assert estimate.bias[-1].rad2deg().abs().max() < 0.3
    assert rmse(estimate, log) < 3


def test_a_large_bias_while_walking_in_loops():
    log = walk_in_loops([3, -4, 1])
    estimate = run(log)
    # A bias about the sideways axis looks like the pull of the bend, which is worth 3.5° of tilt.
    assert attitude_error(estimate.quaternion, log.truth)[1000:, 2].max() < np.radians(3.5)
    assert estimate.bias[-1, 0].rad2deg() == pytest.approx(3, abs=0.3)
    assert is_honest(estimate, log)


def test_a_bias_about_the_vertical_alone_is_found_from_the_field():
    log = simulate(60, bias=0, swing=0.2)
    log.gyro[:, 2] += np.radians(3)
    assert rmse(run(log), log, after=20) < 1


def test_learns_the_scale_of_the_gyro():
    log = simulate(90, rest=5, swing=2)
    assert rmse(run(replace(log, gyro=log.gyro * [1.01, 0.99, 1.01])), log, after=60) < 0.4


def test_learns_that_the_magnetometer_lags():
    log = simulate(60, rest=5)
    log.magnetometer[3:] = log.magnetometer[:-3].copy()
    assert rmse(run(log), log, after=20) < 0.5


def test_ignores_a_passing_magnet():
    log = simulate(rest=5)
    back = Rotation.from_quat(log.truth, scalar_first=True).inv()
    near = (log.time > 20) & (log.time < 30)
    log.magnetometer[near] += back.apply([30, 0, -15])[near]  # turns the field by 56°
    assert rmse(run(log), log) < 2


@pytest.mark.parametrize(("degrees_per_second", "rest"), [(4.0, 0), (1.0, 10)])
def test_a_steady_turn_is_not_taken_for_bias(degrees_per_second, rest):
    log = replace(simulate(40, rest=99, bias=0, base=Rotation.identity()), magnetometer=None)
    log.gyro[rest * 100 :, 2] += np.radians(degrees_per_second)
    yaw = Rotation.from_quat(run(log).quaternion[-1], scalar_first=True).as_euler("ZYX", True)[0]
    assert yaw == pytest.approx(degrees_per_second * (40 - rest), abs=3)


def test_ten_hours_of_unknown_heading_leave_the_tilt_alone_and_north_is_found_again():
    log = simulate(36_000, hz=5, swing=0)
    spin = Rotation.from_euler("z", 0.1 * log.time[:, None]) * LEVEL
    log.gyro[:, 2] += 0.1
    log.magnetometer[:] = spin.inv().apply([0, 20, -40])
    log.magnetometer[:-600] = np.nan
    log = replace(log, truth=spin.as_quat(scalar_first=True))
    estimate = run(log)
    error = attitude_error(estimate.quaternion, log.truth).rad2deg()
    assert error[100:, 2].max() < 0.5
    assert estimate.std[-700, 2] == pytest.approx(np.pi / 3**0.5)
    assert error[-100:, 0].max() < 1


@pytest.mark.parametrize("end", [101, 333, 1000])
def test_is_causal_after_the_first_second(end):
    log = simulate(15, rest=4)
    log.magnetometer[500:700] *= 1.5
    assert_same(*run(log, take(log, slice(end))), rows=slice(end), atol=1e-12)


def test_smoothing_lowers_the_error():
    log = simulate()
    assert rmse(run(log, smooth=True), log, after=0) < 0.5 * rmse(run(log), log, after=0)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_batch_in_pieces_equals_each_log_in_one_go(smooth, monkeypatch):
    logs = [take(simulate(9, rest=3, seed=n), slice(n)) for n in (256, 900, 1, 257, 512, 600)]
    logs[-1] = replace(logs[-1], magnetometer=None)
    logs[1].dt[[256, 511]] = 5
    alone = [run(log, smooth=smooth) for log in logs]
    monkeypatch.setattr(attitude.filter, "_PIECE", 1)
    counts = []
    for ours, theirs in zip(run(*logs, smooth=smooth, progress=counts.append), alone, strict=True):
        assert_same(ours, theirs)
    assert len(counts) >= 4
    assert sum(counts) == sum(map(len, logs)) * (1 + smooth)


@pytest.mark.parametrize("smooth", [False, True])
def test_fused_equals_eager(smooth):
    log = simulate(5, hz=10, rest=3)
    log.magnetometer[::3], log.dt[40] = np.nan, 4
    [eager] = AttitudeFilter(backend="eager").run([log], smooth=smooth)
    fused = run(log, smooth=smooth)
    assert (eager.backend, fused.backend) == ("eager", "fused")
    assert_same(fused, eager)


@pytest.mark.parametrize("batch", [1, 7, 150])
def test_fused_equals_eager_on_a_batch_with_holes(batch):
    log, rng = simulate(1, hz=10), np.random.default_rng(0)
    sensors = [
        readings[:, None] + 0.05 * rng.normal(size=(len(readings), batch, 3))
        for readings in (log.gyro, log.accelerometer, log.magnetometer)
    ]
    for readings in sensors:
        readings[1:][rng.random(readings[1:].shape[:2]) < 0.2] = np.nan
    eager, fused = (AttitudeFilter(backend=name)(*sensors, dt=0.1) for name in ("eager", "fused"))
    for ours, expected in zip(fused[:4], eager[:4], strict=True):
        torch.testing.assert_close(ours, expected, rtol=0, atol=1e-9)


def test_tensors_with_batch_axes_and_lengths():
    logs = [simulate(3, seed=seed) for seed in range(4)]
    lengths = torch.tensor([[300, 120], [7, 300]])
    sensors = [
        torch.tensor(np.stack([getattr(log, name) for log in logs], 1)).view(300, 2, 2, 3)
        for name in ("gyro", "accelerometer", "magnetometer")
    ]
    sensors[0][7:, 1, 0] = 1e30
    estimate = AttitudeFilter(backend="fused")(*sensors, dt=0.01, lengths=lengths)
    assert estimate.quaternion.shape == (300, 2, 2, 4)
    for log, (i, j) in zip(logs, np.ndindex(2, 2), strict=True):
        end = int(lengths[i, j])
        alone = run(take(log, slice(end)))
        assert_same([field[:end, i, j] for field in estimate[:4]], alone)
        assert_allclose(estimate.quaternion[-1, i, j], alone.quaternion[-1], atol=1e-9)


def test_gradient_of_the_noise_equals_finite_differences():
    log = simulate(3, hz=5, rest=2.2)
    model = AttitudeFilter(backend="eager").requires_grad_()
    estimate = model.bind([log])

    def loss():
        result = estimate()
        return attitude_error(result.quaternion[:, 0], log.truth).square().sum() + result.std.sum()

    parameters = list(model.parameters())
    gradient = torch.stack(torch.autograd.grad(loss(), parameters))
    direction = torch.randn(len(parameters), generator=torch.Generator().manual_seed(0)).double()
    values = []
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            for parameter, share in zip(parameters, direction, strict=True):
                parameter += step * share
            values.append(loss().item())
    assert gradient.ne(0).all()
    assert float(gradient @ direction) == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gyro": np.ones((5, 4))}, r"gyro must be \(T, \*batch, 3\)"),
        ({"gyro": np.ones((0, 3))}, "not empty"),
        ({"magnetometer": np.ones((4, 3))}, r"magnetometer must be \(5, 3\)"),
        ({"accelerometer": np.full((5, 3), np.nan)}, "accelerometer holds no whole reading"),
        ({"dt": [0, 1, -1, 1, 1]}, "got -1.0 at sample 2"),
        ({"dt": np.ones(4)}, "dt must be a number"),
        ({"lengths": 6}, "from 1 to 5"),
    ],
)
def test_refuses(change, message):
    arguments = {"gyro": np.zeros((5, 3)), "accelerometer": np.ones((5, 3)), "dt": 0.01}
    with pytest.raises(ValueError, match=message):
        AttitudeFilter()(**arguments | change)


def test_trouble_names_its_log_and_sample(monkeypatch):
    monkeypatch.setattr(attitude.filter, "_PIECE", 1)
    short, long = simulate(6), simulate(9)
    short.gyro[400] = 1e6
    with pytest.raises(RuntimeError, match=r"WIDE_SPREAD.* at sample 40[01] of log 0"):
        run(short, long, warn=lambda index, text: None)


def test_error_splits_into_heading_and_inclination():
    truth = Rotation.random(rng=0)
    estimate = Rotation.from_euler("ZX", [0.3, 0.2]) * truth
    quaternions = [r.as_quat(scalar_first=True) for r in (estimate, truth)]
    total = (estimate * truth.inv()).magnitude()
    assert_allclose(attitude_error(-quaternions[0], quaternions[1]), [total, 0.3, 0.2], atol=1e-12)


def run_told(log, **options):
    """The estimate, and all that was said of sensor trouble."""
    told = []
    return run(log, warn=lambda index, text: told.append(text), **options), " ".join(told)


def is_honest(estimate, log):
    return (np.abs(errors(estimate, log)) < 3 * estimate.std.rad2deg().numpy()).mean() > 0.99


def flip(axis, degrees=170, seconds=0.25):
    """At rest, but for one quick turn at 3 s."""
    log = simulate(8, hz=200, rest=99, bias=0, base=Rotation.identity())
    share = np.clip((log.time - 3) / seconds, 0, 1)
    angle = np.radians(degrees) * (share - np.sin(2 * np.pi * share) / (2 * np.pi))
    pose = Rotation.from_euler(axis, angle[:, None])
    log.gyro[1:, "xyz".index(axis)] += np.diff(angle) * 200
    log.accelerometer[:] += pose.inv().apply([0, 0, 9.81]) - [0, 0, 9.81]
    return replace(log, magnetometer=None, truth=pose.as_quat(scalar_first=True))


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("axis", "limit"), [("x", 500), ("y", 287), ("z", 500), ("x", 1000)])
def test_a_clipped_gyro(axis, limit, smooth):
    log = flip(axis)
    clipped = replace(log, gyro=log.gyro.clip(-np.radians(limit), np.radians(limit)))
    estimate, told = run_told(clipped, smooth=smooth)
    assert f"gyro is clipped at {limit}°/s" in told
    assert is_honest(estimate, log)
    assert attitude_error(estimate.quaternion, log.truth)[-400:, 2].max() < np.radians(0.5)


def test_a_clipped_accelerometer_widens_std():
    log = simulate(20, rest=3)
    log.accelerometer[:, 2] += 25 * np.sin(2 * np.pi * 3 * log.time) * (log.time > 5)
    estimate, told = run_told(replace(log, accelerometer=log.accelerometer.clip(-19.6, 19.6)))
    assert "accelerometer is clipped at 2.0 g" in told
    assert (estimate.std[1000:, :2] > run(log).std[1000:, :2]).all()
    assert is_honest(estimate, log)


@pytest.mark.parametrize("noise", [0, 2e-3])
@pytest.mark.parametrize("degrees_per_second", [180, 250, 500])
def test_a_steady_spin_is_not_clipping(degrees_per_second, noise):
    gyro = noise * np.random.default_rng(0).normal(size=(400, 3))
    gyro[100:, 2] += np.radians(degrees_per_second)
    assert run_told(Recording(np.arange(400) / 100, gyro, np.tile([0, 0, 9.81], (400, 1))))[1] == ""


def test_repeated_rows_and_coarse_steps_are_no_trouble():
    log = simulate(20, hz=400, rest=3, swing=2)
    held = np.arange(len(log)) // 4 * 4
    coarse = (log.gyro[held].round(2), log.accelerometer[held], log.magnetometer[held].round())
    assert run_told(Recording(log.time, *coarse))[1] == ""


def test_a_frozen_magnetometer_counts_as_not_measured():
    log = simulate(20, rest=3)
    frozen, absent = log.magnetometer.copy(), log.magnetometer.copy()
    frozen[1000:1500], absent[1000:1500] = frozen[999], np.nan
    estimate, told = run_told(replace(log, magnetometer=frozen))
    assert "magnetometer is frozen for 5 s" in told
    assert_same(estimate, run(replace(log, magnetometer=absent)))


@pytest.mark.parametrize(
    ("sensor", "factor", "words"),
    [
        ("magnetometer", [1, -1, -1], "magnetometer's axes or signs disagree"),
        ("gyro", -1, "disagree on axes or signs"),
        ("accelerometer", [1, 1, -1], "disagree on axes or signs"),
        ("gyro", 3, "disagree on the size"),
        ("accelerometer", 1 / 9.81, "where gravity gives 9.81"),
    ],
)
def test_sensors_that_disagree_show_in_std(sensor, factor, words):
    log = simulate(20, rest=3)
    wrong = replace(log, **{sensor: getattr(log, sensor) * factor})
    with pytest.warns(RuntimeWarning, match=f"in log 1, .*{words}"):
        _, estimate = AttitudeFilter(backend="fused").run([log, wrong])
    assert is_honest(estimate, log)
    assert (estimate.std[:, 2] > 1.8).all()


def test_an_estimate_that_leaves_gravity_is_reported():
    log = simulate(20, rest=5)
    log.gyro[1000, 0] += np.radians(80) * 100
    estimate, told = run_told(log)
    assert "the estimated vertical is up to" in told
    assert estimate.std[:1000, :2].max() < 0.1 < 0.6 < estimate.std[1000:, :2].max()
