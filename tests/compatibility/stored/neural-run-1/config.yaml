seed: 0
device: null
ckpt_path: null
logger: null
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
  lr: 0.05
  optimizer: null
  scheduler: null
  truncation: null
  smooth: null
  manifold:
    position: 2
    velocity: 2
  observe: position
  rates:
    position: velocity
  inputs: null
  reads: velocity
  hidden: 3
  scale: null
  noise: null
  memory: 2
  gate: null
  tails: 4
  process_std: null
  sensor_std: 0.2
  start_std: null
  time: t
dataset:
  path: tracks.csv
  episode: track
  time: t
  time_unit: null
  ys:
  - x
  - y
  us: null
  truth: null
  gaps: null
  layout: null
  lengths: null
  encoding: null
  date_order: null
  val: 0
  test: null
  seed: null
  batch_size: null
  shuffle: null
  num_workers: null
trainer:
  max_epochs: 4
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
  time_step: 0.5
