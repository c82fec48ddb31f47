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

model:
  _target_: train.learn_sensor.model
  lr: ${lr}
  scheduler:
    _target_: torch.optim.lr_scheduler.CosineAnnealingLR
    _partial_: true
    T_max: ${trainer.max_epochs}
dataset:
  _target_: train.learn_sensor.dataset
  sequences: ${sequences}
  test_sequences: ${test_sequences}
  steps: ${steps}
  batch_size: ${batch_size}
trainer:
  max_epochs: ${epochs}
study:
  _target_: train.learn_sensor.study
ckpt_path: null
