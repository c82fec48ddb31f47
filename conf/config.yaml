# python -m train experiment=NAME [key=value ...]; docs/experiments.md explains every key.
defaults:
  - _self_
  - trainer: null
  - logger: null
  - callbacks: null
  - filter: null
  - sigma: null
  - backend: auto
  - dtype: float64
  - experiment: null

seed: 0
device: null  # which is the CPU
data: ${oc.env:RIUKF_DATA,null}

hydra:
  searchpath: [pkg://torch_riukf.experiments.conf]
  job:
    name: train
  run:
    dir: outputs/${hydra:runtime.choices.experiment}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
