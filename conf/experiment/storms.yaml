# @package _global_
defaults:
  - override /backend: fused
  - override /dtype: float32

hidden: 32
epochs: 60
batch_size: 32
lr: 0.02
score_on: test  # or val, the held-out years before 2015, to choose the settings above
data: ${oc.env:RIUKF_DATA,null}

model:
  _target_: train.storms.Forecaster
  hidden: ${hidden}
  lr: ${lr}
  scheduler:
    _target_: torch.optim.lr_scheduler.CosineAnnealingLR
    _partial_: true
    T_max: ${trainer.max_epochs}
dataset:
  _target_: train.storms.dataset
  data: ${data}
  batch_size: ${batch_size}
trainer:
  max_epochs: ${epochs}
study:
  _target_: train.storms.study
  data: ${data}
  score_on: ${score_on}
ckpt_path: null
