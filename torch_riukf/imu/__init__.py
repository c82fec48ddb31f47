"""Checks of an IMU's readings against physics, for the reader and the attitude model alike.

They are plain NumPy, so that reading a log needs no torch. Nothing here is public API.
"""
