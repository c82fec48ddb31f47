# @package _global_
# An electronic Duffing oscillator, simulated from its input alone.
defaults:
  - override /model: neural
  - override /trainer: default

model: {manifold: 4, observe: [0], inputs: 1, horizon: 100}
dataset:
  path: ${data}/silverbox/SNLS80mV.csv
  rows: [40650, 105712]
  ys: V2
  us: V1
study:
  _target_: train.forecasting.study
  test:
    multisine: {rows: [105712, 127400]}
    arrow: {rows: [100, 40575]}
    start of the arrow: {rows: [100, 32100]}
  given: 50
  unit: mV
  score_on: ${score_on}
score_on: test  # or val, to choose settings by
data: ${oc.env:RIUKF_DATA,null}
ckpt_path: null
