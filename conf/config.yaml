# python -m train experiment=NAME [key=value ...]; docs/experiments.md explains every key.
defaults:
  - _self_
  - filter: null
  - sigma: null
  - backend: auto
  - dtype: float64
  - experiment: null

seed: 0
data: ${oc.env:RIUKF_DATA,null}

hydra:
  job:
    name: train
  run:
    dir: outputs/${hydra:runtime.choices.experiment}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
