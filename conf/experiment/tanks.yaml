# @package _global_
# Two cascaded tanks that overflow, simulated from the pump's voltage alone.
defaults:
  - override /model: neural
  - override /trainer: default

model: {manifold: 2, observe: [0], inputs: {pump: 1}, horizon: 100}
dataset:
  path: ${data}/tanks/dataBenchmark.csv
  ys: yEst
  us: {pump: uEst}
study:
  _target_: train.forecasting.study
  test:
    second record: {ys: yVal, us: {pump: uVal}}
  given: 50
  unit: V
  score_on: ${score_on}
score_on: test  # or val, to choose settings by
data: ${oc.env:RIUKF_DATA,null}
ckpt_path: null
