# @package _global_
_target_: train.realvar.run
data: ${oc.env:RIUKF_DATA,null}
training_days: 125
candidates: 64  # sets of parameters tried in each round of the fit
rounds: 8
