"""Checks of an IMU's readings against physics, shared by the log reader and the attitude model.

`faults.find_faults` is the entry point. All of it is plain NumPy, so that reading a log needs no
torch. Nothing here is public API.
"""
