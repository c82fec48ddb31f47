# @package _global_
backend: staged
