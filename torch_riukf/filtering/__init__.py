"""The Riemannian unscented Kalman filter.

The public classes:

model           `Process` and `Sensor`
noise           `Noise`
belief          `Belief`
cell            `RiUKFCell`, one step
sequence        `RiUKF`, whole sequences
stream          `Stream`, one sample at a time
track           `Track`, the result of a sequence
innovation      `Innovation`
status          `Status`, and the warning that reports it

A call goes through these, in this order:

validation/     checks the user's shapes and values once, and broadcasts the arguments
specs           the cell's validated settings, which validation builds
steps           the step that a back end repeats: the algorithm, with its safeguards
algorithm/      the paper: unscented transform, prediction, Kalman gain and correction
posterior/      the smoother's backward pass, its iteration, and sampled paths
user_calls      calls the user's f, h, noise and memory, and checks their results

These support them:

continuous/     `integrate`, and the noise of `Process.from_sde`
safeguards/     handles NaN and rounding, and detects numerical problems
streaming/      the kernel's buffers and the history inside a `Stream`
concatenation   `Belief.cat`
sensor_names    one sensor with no name, as a dict of sensors

To read the mathematics, start with `correct` in algorithm/correction.py.
"""
