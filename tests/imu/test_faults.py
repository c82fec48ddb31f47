"""The search for sensor faults that the log reader and the attitude model share."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.models.attitude.helpers import simulate
from torch_riukf.imu.axis_mappings import format_mapping
from torch_riukf.imu.faults import SensorFaults, find_faults
from torch_riukf.imu.mismatch import Mismatch


@pytest.fixture
def log():
    return simulate(20, rest=3)


def faults_of(log, **options) -> SensorFaults:
    return find_faults(log.gyro, log.dt, log.accelerometer, log.magnetometer, **options)


def test_missing_readings_are_no_fault(log):
    log.gyro[::50] = log.accelerometer[7::50] = log.magnetometer[::3] = np.nan
    faults = faults_of(log)
    assert (faults.gyro_clips, faults.frozen_message, faults.mismatch) == ([], None, Mismatch())


def test_frozen_readings_are_removed_from_a_copy(log):
    log.magnetometer[1000:1500] = log.magnetometer[999]
    faults = faults_of(log)
    assert_array_equal(np.flatnonzero(np.isnan(faults.field[:, 0])), np.arange(1000, 1500))
    assert np.isfinite(log.magnetometer).all()
    assert faults_of(log, check_frozen=False).frozen_message is None


def test_swapped_gyro_axes_are_found(log):
    log.gyro[:] = log.gyro[:, [1, 0, 2]]
    mismatch = faults_of(log).mismatch
    assert format_mapping(mismatch.gyro.mapping) == "y,x,z"
    assert mismatch.gyro_is_wrong


def test_a_clipped_gyro_is_not_taken_for_a_wrong_scale():
    log = simulate(20, rest=3, swing=2)
    limit = np.radians(125)
    log.gyro[:] = log.gyro.clip(-limit, limit)
    faults = faults_of(log)
    assert {clip.limit for clip in faults.gyro_clips} == {limit}
    assert faults.mismatch == Mismatch()
