# With this comment above it, Hydra itself would not see the header.
# @package _global_
model:
  _target_: torch_riukf.learning.FilterModule
  cell: {_target_: mymodel.cell}
  belief: {_target_: mymodel.start}
dataset:
  path: tracks.csv
  episode: track
  time: t
  ys: [x, y]
trainer:
  max_epochs: 2
