# @package _global_
# The measured poses of a cube that is tossed onto a table, forecast until it lies still.
defaults:
  - override /model: neural
  - override /trainer: default

model:
  manifold:
    position: 3
    velocity: 3
    attitude: {_target_: torch_riukf.manifolds.SO3}
    rate: 3
  rates: {position: velocity, attitude: rate}
  observe: {position: position, attitude: attitude}
  hidden: [24, 24]  # friction acts only on contact, and such a product needs two layers
  horizon: 70
dataset:
  path: ${data}/cube/train.csv
  val: ${data}/cube/val.csv
  episode: toss
  time: t
  ys: {position: [x, y, z], attitude: [qw, qx, qy, qz]}
study:
  _target_: train.forecasting.study
  test:
    test: {path: "${data}/cube/test.csv"}
  given: 10
  leads: [30, 70]
  unit: {position: cm, attitude: degrees}
  score_on: ${score_on}
score_on: test  # or val, to choose settings by
data: ${oc.env:RIUKF_DATA,null}
ckpt_path: null
