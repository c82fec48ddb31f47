"""Reads IMU logs, and writes logs and orientations as CSV files.

The formats are described in docs/file-formats.md.
"""

from torch_riukf.io.reader import read_imu
from torch_riukf.io.recording import Recording
from torch_riukf.io.writer import AttitudeWriter, atomic_output, write_imu
from torch_riukf.tables.errors import FileError

__all__ = ["AttitudeWriter", "FileError", "Recording", "atomic_output", "read_imu", "write_imu"]
