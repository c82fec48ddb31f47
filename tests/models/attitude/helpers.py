"""Simulates recordings with SciPy's rotations, and runs and scores the attitude filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from torch_riukf.io import Recording
from torch_riukf.models import AttitudeFilter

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


def run_with_messages(log, **options):
    """Return the estimate, and all messages on sensor faults as one string."""
    messages = []
    return run(log, warn=lambda index, text: messages.append(text), **options), " ".join(messages)


def is_within_three_sigma(estimate, log):
    return (np.abs(errors(estimate, log)) < 3 * estimate.std.rad2deg().numpy()).mean() > 0.99
