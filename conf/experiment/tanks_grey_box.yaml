# @package _global_
# The tanks again, with their physics in place of a network.
defaults:
  - tanks

model:
  manifold: 3
  observe: [1]
  known: {_target_: train.tanks.Tanks}
  hidden: 0
  start: [5, 5, 0.2]
  horizon: 200
