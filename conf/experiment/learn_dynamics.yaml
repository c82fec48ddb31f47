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

model:
  _target_: torch_riukf.learning.FilterModule
  cell: {_target_: train.learn_dynamics.cell, hidden: "${hidden}"}
  belief: {_target_: train.shared.particle.release}
  lr: ${lr}
  scheduler:
    _target_: torch.optim.lr_scheduler.CosineAnnealingLR
    _partial_: true
    T_max: ${trainer.max_epochs}
dataset:
  _target_: train.learn_dynamics.dataset
  sequences: ${sequences}
  test_sequences: ${test_sequences}
  steps: ${steps}
  batch_size: ${batch_size}
trainer:
  max_epochs: ${epochs}
study:
  _target_: train.learn_dynamics.study
  gru_epochs: ${gru_epochs}
ckpt_path: null
