# @package _global_
defaults:
  - override /dtype: float32  # of training; every score comes from the float64 filter

_target_: train.broad.run
data: ${oc.env:RIUKF_DATA,null}
folds: 3
updates: 18
lr: 0.35
rate: 40.0  # Hz: trials are thinned to about this for training
rough_weight: 0.3  # of each trial's copy with a cheaper gyro and a start in motion
pull: 0.003  # towards the guesses, on each squared logarithm

# Where learning starts. These are not the learned defaults, which have seen every trial.
guess:
  gyro: 3.0e-4
  gyro_turning: 1.0e-3
  bias_start: 0.025
  bias_drift: 5.0e-5
  rest: 5.0e-4
  accelerometer: 0.02
  accelerometer_shaking: 0.01
  speed: 0.1
  speed_shaking: 0.05
  speed_turning: 0.02
  field: 0.02
  field_turning: 0.02
  field_strength: 1.0
  field_dip: 0.5
  field_unrest: 1.0
  field_delay: 0.01
  tilt_floor: 0.003
  heading_floor: 0.015
  timing: 0.002
  accelerometer_bias: 0.02
  gyro_scale: 0.003
  bias_least: 2.0e-4
  travel: 0.4
  speed_moving: 0.7
  field_uneven: 0.03
  tilt_bias: 0.1
  heading_straying: 1.0

# What differs between sensors cannot be learned from one of them.
fixed: [bias_start, bias_drift, field_delay, accelerometer_bias, gyro_scale, bias_least, tilt_bias]

# The models to choose from, each with the terms that it leaves out.
models:
  without delay: [field_delay]
  with delay: []
