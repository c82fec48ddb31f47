# @package _global_
_target_: train.localization.run
runs: 1000
heading_std: 45.0  # degrees, at the start
position_noise: 1.0  # metres
iterations: 2  # linearisations of each fix
