# @package _global_
dtype: float64
