# @package _global_
# Every setting comes with the recording.
defaults:
  - override /backend: fused
