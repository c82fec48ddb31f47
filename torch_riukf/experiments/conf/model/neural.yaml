# Learned dynamics and noise, with sensors that see parts of the state. It needs no Python.
defaults:
  - filter

_target_: torch_riukf.experiments.neural_model
auto: true  # the scales and the starting noise come from the data, and training ends by itself
manifold: ???
observe: null
outputs: null
rates: null
inputs: null
reads: null
linear_inputs: null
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
