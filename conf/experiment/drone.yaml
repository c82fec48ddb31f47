# @package _global_
# The measured poses of a drone, forecast one second ahead with no inputs.
defaults:
  - override /model: neural
  - override /trainer: default

model:
  manifold:
    position: 3
    velocity: 3
    attitude: {_target_: torch_riukf.manifolds.SO3}
    rate: 3
    hidden: 3
  rates: {position: velocity, attitude: rate}
  observe: {position: position, attitude: attitude}
  horizon: 20
dataset:
  path: ${data}/drone/train.csv
  val: ${data}/drone/val.csv
  episode: flight
  time: t
  ys: {position: [x, y, z], attitude: [qw, qx, qy, qz]}
study:
  _target_: train.forecasting.study
  test:
    test: {path: "${data}/drone/test.csv"}
  given: 40
  every: 10
  leads: [4, 10, 20]
  unit: {position: cm, attitude: degrees}
  score_on: ${score_on}
score_on: test  # or val, to choose settings by
data: ${oc.env:RIUKF_DATA,null}
ckpt_path: null
