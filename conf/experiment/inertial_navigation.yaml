# @package _global_
# The run comes in pieces of one second, and `auto` cannot see how many will follow.
defaults:
  - override /backend: fused

_target_: train.inertial_navigation.run
runs: 1000
attitude_std: 15.0  # degrees at the start, over all three axes
position_std: 1.0  # metres, likewise
landmarks_noise: 0.1  # metres
