# @package _global_
defaults:
  - override /dtype: float32  # of training; every score comes from the float64 filter

_target_: train.imu.run
data: ${oc.env:RIUKF_DATA,null}
hold_out: true  # whether to learn once more for each set, without that set
updates: 10
lr: 0.2
rate: 40.0  # Hz: trials are thinned to about this for training
pull: 0.02  # towards the guesses, on each squared logarithm
emphasis: {broad: 3.0}  # Only its truth has a north, so only it shows a steady error of heading.

# Where learning starts.
guess:
  gyro: 2.0e-4
  gyro_turning: 1.0e-3
  bias_start: 0.04
  bias_drift: 5.0e-5
  rest: 5.0e-4
  accelerometer: 0.005
  accelerometer_shaking: 0.002
  speed: 0.02
  speed_shaking: 0.015
  speed_turning: 0.01
  field: 0.006
  field_turning: 0.001
  field_strength: 0.3
  field_dip: 0.7
  field_unrest: 0.5
  field_delay: 0.01
  tilt_floor: 0.005
  heading_floor: 0.005
  timing: 3.0e-4
  accelerometer_bias: 0.02
  gyro_scale: 0.003
  bias_least: 2.0e-4
  travel: 0.5
  speed_moving: 0.8
  field_uneven: 0.04
  tilt_bias: 0.1
  heading_straying: 1.0

# Five sensors are too few to tell how sensors differ, and no recording has an even field.
fixed: [bias_start, bias_least, bias_drift, gyro_scale, accelerometer_bias, field_delay, field]
