# @package _global_
runs: 1000
steps: 200
dt: 0.1  # seconds; the paper does not give it
