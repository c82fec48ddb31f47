# @package _global_
defaults:
  - override /backend: fused
  - override /dtype: float32

sequences: 512  # to train on; a quarter as many more validate
test_sequences: 256
steps: 40
epochs: 15  # in each of the two stages
batch_size: 16
lr: 0.005
