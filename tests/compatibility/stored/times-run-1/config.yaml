seed: 0
device: null
ckpt_path: null
logger: false
callbacks: null
checkpoint:
  monitor: null
  mode: null
  every_n_steps: null
model:
  _target_: torch_riukf.experiments.neural_model
  cell: null
  belief: null
  encoder: null
  loss: null
  lr: null
  optimizer: null
  scheduler: null
  truncation: null
  smooth: null
  manifold:
    _target_: torch_riukf.manifolds.SO3
  observe: null
  rates: null
  inputs: null
  reads: null
  hidden: 0
  scale: null
  noise: null
  memory: null
  gate: null
  tails: null
  process_std: 0.05
  sensor_std: 0.05
  start_std: 0.1
  time: t
dataset:
  path: tracks.csv
  episode: null
  time: t
  time_unit: null
  ys:
  - qx
  - qy
  - qz
  - qw
  us: null
  truth: null
  gaps: null
  layout: null
  lengths: null
  encoding: null
  date_order: null
  val: null
  test: null
  seed: null
  batch_size: null
  shuffle: null
  num_workers: null
trainer:
  max_epochs: 1
  max_steps: null
  accelerator: null
  devices: null
  num_nodes: null
  strategy: null
  precision: null
  accumulate_grad_batches: null
  check_val_every_n_epoch: null
  limit_train_batches: null
  enable_progress_bar: null
backend: eager
dtype: float64
run:
  format: 1
  directory: .
  time_step: 2.0
