import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from torch_riukf.io import Recording


@pytest.fixture(scope="session")
def simulate():
    """Makes a recording of a body that swings by the given angles (rad) in yaw, pitch and roll."""

    def make(swing=(1.0, 0.6, 0.8), *, hz=100, seconds=3, pace=1.0, noise=2e-3, push=0.0):
        rng = np.random.default_rng(0)
        time = np.arange(-1, hz * seconds) / hz
        angles = np.array(swing) * np.sin(pace * time[:, None] * [1.3, 2.1, 2.9] + [0, 1, 2])
        attitude = Rotation.from_euler("ZYX", angles)
        gyro = (attitude[:-1].inv() * attitude[1:]).as_rotvec() * hz
        time, attitude = time[1:], attitude[1:]
        force = push * np.sin(time[:, None] * [0.9, 1.7, 0]) + [0, 0, 9.81]

        def measure(exact, scale):
            return exact + scale * noise * (rng.normal(size=exact.shape) + rng.normal(size=3))

        return Recording(
            time=time,
            gyro=measure(gyro, 1),
            accelerometer=measure(attitude.inv().apply(force), 10),
            magnetometer=measure(attitude.inv().apply([0, 20, -40]), 100),
            truth=attitude.as_quat(scalar_first=True),
            movement=time > 1,
        )

    return make


@pytest.fixture(scope="session")
def recording(simulate):
    return simulate()


@pytest.fixture(scope="session")
def table():
    """Makes the lines of a log: a header, then time, gyro, accelerometer and magnetometer."""

    def make(recording, header=None, *, stamps=None, degrees=False, g=False, field=True):
        sensors = [
            np.degrees(recording.gyro) if degrees else recording.gyro,
            recording.accelerometer / (9.80665 if g else 1),
            *([recording.magnetometer] if field else []),
        ]
        stamps = [f"{t:.9f}" for t in recording.time] if stamps is None else stamps
        rows = [
            ",".join([str(stamp), *(f"{value:.10f}" for value in row)])
            for stamp, row in zip(stamps, np.hstack(sensors), strict=True)
        ]
        return [header or "time,gx,gy,gz,ax,ay,az" + ",mx,my,mz" * field, *rows]

    return make


@pytest.fixture
def save(tmp_path):
    """Saves lines, text or bytes, and gives the path."""

    def write(content, encoding="utf-8", name="log.csv"):
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
