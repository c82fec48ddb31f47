# @package _global_
# Every setting comes with the recording.
defaults:
  - override /backend: fused

_target_: train.starry_night.run
data: ${oc.env:RIUKF_DATA,null}
