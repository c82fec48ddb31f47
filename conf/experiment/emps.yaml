# @package _global_
# A positioning drive with friction, simulated from its motor's force alone.
defaults:
  - override /model: neural
  - override /trainer: default

model:
  manifold: {position: 1, velocity: 1}
  rates: {position: velocity}
  observe: position
  inputs: 1
  linear_inputs: true  # the input is a force
  reads: velocity  # the drive behaves alike at every place
  horizon: 1000
dataset:
  path: ${data}/emps/DATA_EMPS.mat
  ys: qm
  us: vir
study:
  _target_: train.forecasting.study
  test:
    pulses: {path: "${data}/emps/DATA_EMPS_PULSES.mat"}
  given: 20
  unit: mm
  score_on: ${score_on}
score_on: test  # or val, to choose settings by
data: ${oc.env:RIUKF_DATA,null}
ckpt_path: null
