"""The filter, from the inside out.

The mathematics    joint, prediction, correction, smoothing
Around it          guards and gating; steps joins them all into one step of a sequence
The user's code    calls, noise
The door           shapes, door, job, padding: arguments are checked here, once
Public classes     belief, model, cell, track
"""
