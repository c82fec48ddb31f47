# @package _global_
_target_: train.drive.run
data: ${oc.env:RIUKF_DATA,null}
split: 265.0  # seconds; nothing later is used for learning
rate: 20  # steps a second, a multiple of 4
updates: 20  # of the parameters
outliers: 0.01  # the share of fixes that is thrown off in the runs with a gate
runs: 8  # draws of those outliers
