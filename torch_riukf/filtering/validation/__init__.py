"""Checks of the user's arguments and functions. What has passed them is not checked again.

The entry points:

step_arguments        `validate_step`, for a cell or a stream
sequence_arguments    `validate_sequence`, for `RiUKF`

What they and the run use:

shapes                the checks of batch and time axes, and their error messages
measurements          matches `y` to the sensors
inputs                converts `u`, and chooses the dtype
nan_padding           fills NaN in `u` that only missing measurements read
batch_mixing          warns of a function that mixes the points of a batch
cells                 reads the settings of a plain or a composite cell
build_system          builds the `SystemSpec` from those settings
"""
