# @package _global_
defaults:
  - override /backend: fused
  - override /dtype: float32

sequences: 256  # to train on; a quarter as many more validate
test_sequences: 512
steps: 60
hidden: 32
epochs: 60
gru_epochs: 200
batch_size: 32
lr: 0.03
