# @package _global_
defaults:
  - override /backend: fused

sequences: 128  # to train on; a quarter as many more validate
steps: 200
guess: 0.5  # where every standard deviation starts
epochs: 40
batch_size: 32
lr: 0.1

model:
  _target_: torch_riukf.learning.FilterModule
  cell: {_target_: train.learn_noise.cell, std: "${guess}"}
  belief: {_target_: train.learn_noise.start}
  lr: ${lr}
  scheduler:
    _target_: torch.optim.lr_scheduler.CosineAnnealingLR
    _partial_: true
    T_max: ${trainer.max_epochs}
dataset:
  _target_: train.learn_noise.dataset
  sequences: ${sequences}
  steps: ${steps}
  batch_size: ${batch_size}
trainer:
  max_epochs: ${epochs}
study:
  _target_: train.learn_noise.study
ckpt_path: null
