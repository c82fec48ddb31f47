# @package _global_
dtype: float32
