# @package _global_
defaults:
  - override /backend: fused
  - override /dtype: float32

hidden: 32
epochs: 30
batch_size: 32
lr: 0.02
score_on: test  # or val, the held-out years before 2015, to choose the settings above
