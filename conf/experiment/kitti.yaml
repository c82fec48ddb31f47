# @package _global_
# A car's path from its IMU alone, with a network that sets the noise.
defaults:
  - override /backend: fused

test: ["01", "04", "06", "07", "10"]  # the other sequences in the folder train
data: ${oc.env:RIUKF_DATA,null}

model:
  _target_: train.kitti.model
  hidden: 16
  lr: 0.1
  scheduler:
    _target_: torch.optim.lr_scheduler.CosineAnnealingLR
    _partial_: true
    T_max: ${trainer.max_epochs}
dataset:
  _target_: train.kitti.dataset
  data: ${data}
  test: ${test}
  window: 1200  # steps of 0.1 s
  stride: 100
  batch_size: 8
trainer:
  max_epochs: 8
study:
  _target_: train.kitti.study
  data: ${data}
  test: ${test}
ckpt_path: null
