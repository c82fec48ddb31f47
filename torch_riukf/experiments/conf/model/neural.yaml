# Learned dynamics and noise, with sensors that see parts of the state. It needs no Python.
defaults:
  - filter

_target_: torch_riukf.experiments.neural_model
manifold: ???
observe: null
rates: null
inputs: null
reads: null
hidden: null
scale: null
noise: null
memory: null
gate: null
tails: null
process_std: null
sensor_std: null
start_std: null
time: ${oc.select:dataset.time,null}
