# python -m train experiment=NAME [key=value ...]; docs/experiments.md explains every key.
# The top of the configuration for that alias of `riukf train`. It leaves out the defaults of
# training, so that `--cfg job` shows only the keys that an experiment reads.
defaults:
  - _self_
  - model: null
  - trainer: null
  - logger: null
  - callbacks: null
  - filter: null
  - sigma: null
  - backend: auto
  - dtype: float64
  - experiment: null
  - experiment@_global_: null  # for a file in which Hydra finds no package header

seed: 0
device: null  # which is the CPU
data: ${oc.env:RIUKF_DATA,null}

hydra:
  searchpath: [pkg://torch_riukf.experiments.conf]
  job:
    name: train
  job_logging:  # a note about a build is no warning, so the terminal shows no level
    formatters: {plain: {format: "%(message)s"}}
    handlers: {console: {formatter: plain}}
  run:
    dir: outputs/${hydra:runtime.choices.experiment}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
