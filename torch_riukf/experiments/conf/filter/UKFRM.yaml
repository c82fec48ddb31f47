# @package _global_
filter: UKFRM
