"""Converts the raw numbers of an IMU log to SI units, one clock and one set of axes."""
