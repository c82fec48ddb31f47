# @package _global_
backend: eager
