# @package _global_
defaults:
  - override /backend: fused

sequences: 128  # to train on; a quarter as many more validate
steps: 200
guess: 0.5  # where every standard deviation starts
epochs: 40
batch_size: 32
lr: 0.1
