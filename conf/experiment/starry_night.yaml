# @package _global_
# Every setting comes with the recording. One filter with 80 measurements does not repay a kernel.
defaults:
  - override /backend: eager
