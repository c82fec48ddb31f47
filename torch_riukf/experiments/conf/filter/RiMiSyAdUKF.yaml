# @package _global_
filter: RiMiSyAdUKF
