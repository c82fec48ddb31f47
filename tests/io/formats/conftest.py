import pytest


@pytest.fixture
def sensors(recording):
    return {
        "Gyroscope": recording.gyro,
        "Accelerometer": recording.accelerometer,
        "Magnetometer": recording.magnetometer,
    }
