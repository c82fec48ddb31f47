"""Finds the header of an IMU log, and works out which column holds which sensor, axis and unit."""
