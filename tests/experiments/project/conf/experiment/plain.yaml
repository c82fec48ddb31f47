# @package _global_
defaults:
  - override /model: neural

model:
  manifold: {position: 2, velocity: 2}
  rates: {position: velocity}
  observe: {east: [0], north: [1]}
  hidden: 4
dataset:
  path: tracks.csv
  episode: track
  time: t
  ys: {east: x, north: y}
  truth: [x, y, null, null]
  test: 0.2
trainer:
  max_epochs: 2
