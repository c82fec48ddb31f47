# @package _global_
filter: RiAdUKF
