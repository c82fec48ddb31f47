# @package _global_
backend: fused
