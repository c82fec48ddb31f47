# riukf train [--config-dir conf] experiment=NAME [key=value ...]
# A key that is null keeps its default. docs/training.md explains every key.
defaults:
  - _self_
  - model: filter
  - dataset: tracks
  - trainer: default
  - logger: null
  - callbacks: null
  - filter: null
  - sigma: null
  - backend: auto
  - dtype: float64
  - experiment: null
  - experiment@_global_: null  # for a file in which Hydra finds no package header

seed: 0
device: null
ckpt_path: null
logger: null  # which is csv
callbacks: null
checkpoint:
  monitor: null
  mode: null
  every_n_steps: null

hydra:
  # The groups lie apart from this file, so that the user's --config-dir comes before them.
  searchpath: [pkg://torch_riukf.experiments.conf]
  job:
    name: train
  job_logging:  # a note about a build is no warning, so the terminal shows no level
    formatters: {plain: {format: "%(message)s"}}
    handlers: {console: {formatter: plain}}
  help:
    app_name: riukf train
    header: |
      riukf train has these built-in groups, beside your own below:
        model: filter, neural
        trainer: default, cpu, gpu, ddp, ddp_cpu, nodes
        logger: csv, tensorboard, none
        callbacks: early_stopping, lr_monitor
        experiment: lorenz
        backend, dtype, filter and sigma, as docs/experiments.md lists them
  run:
    dir: outputs/${hydra:runtime.choices.experiment}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
