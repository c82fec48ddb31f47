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
  horizon: 3
  lr: null
  optimizer: null
  scheduler: null
  truncation: null
  smooth: null
  auto: true
  manifold:
    position: 1
    velocity: 1
    lag: 1
  observe: position
  outputs: null
  rates:
    position: velocity
  inputs:
    u: 1
  reads: null
  linear_inputs: null
  hidden: 2
  scale: null
  noise: null
  memory: null
  gate: null
  tails: null
  process_std: null
  sensor_std: null
  start_std: null
  time: t
dataset:
  path: tracks.csv
  episode: null
  time: t
  time_unit: null
  ys: x
  us:
    u: u
  truth: null
  columns: null
  rows: null
  degrees: null
  sheet: null
  gaps: null
  invalid: null
  layout: null
  lengths: null
  encoding: null
  date_order: null
  val: null
  test: null
  window: 8
  seed: null
  batch_size: null
  shuffle: null
  num_workers: null
trainer:
  max_epochs: 2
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
  format: 2
  directory: .
  time_step: 1.1159999999999997
