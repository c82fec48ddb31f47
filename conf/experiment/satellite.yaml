# @package _global_
_target_: train.satellite.run
runs: 1000
steps: 200
dt: 0.1  # seconds; the paper does not give it
