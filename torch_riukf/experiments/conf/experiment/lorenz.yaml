# @package _global_
# The Lorenz attractor, seen through noise and filtered with a model whose step is too coarse.
defaults:
  - override /backend: fused
  - override /dtype: float32

sequences: 512  # to train on, each from a random start; a quarter as many more validate
steps: 100
test_sequences: 16  # draws of the noise on the test trajectory, which starts at (1, 1, 1)
test_steps: 3000
hidden: 32
epochs: 30
batch_size: 16
lr: 0.03

model:
  _target_: torch_riukf.learning.FilterModule
  cell:
    _target_: torch_riukf.RiUKFCell
    process:
      _target_: torch_riukf.Process
      manifold: &space {_target_: torch_riukf.manifolds.Euclidean, n: 3}
      f:
        _target_: torch_riukf.learning.NeuralDynamics
        manifold: *space
        known: {_target_: torch_riukf.experiments.lorenz.taylor_step, _partial_: true}
        hidden: ${hidden}
        scale: 0.3
        standardize: true
      noise: {_target_: torch_riukf.learning.DiagonalNoise, dim: 3, std: 0.3}
    sensor:
      _target_: torch_riukf.Sensor
      manifold: *space
      noise: [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
  belief: {_target_: torch_riukf.learning.MeasuredBelief, manifold: *space, std: 3.0}
  lr: ${lr}
  scheduler:
    _target_: torch.optim.lr_scheduler.CosineAnnealingLR
    _partial_: true
    T_max: ${trainer.max_epochs}
dataset:
  _target_: torch_riukf.experiments.lorenz.dataset
  sequences: ${sequences}
  steps: ${steps}
  test_sequences: ${test_sequences}
  test_steps: ${test_steps}
  batch_size: ${batch_size}
trainer:
  max_epochs: ${epochs}
study:
  _target_: torch_riukf.experiments.lorenz.study
ckpt_path: null
