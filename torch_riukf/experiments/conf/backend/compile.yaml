# @package _global_
backend: compile
