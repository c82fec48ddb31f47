# @package _global_
filter: RiMiAdUKF
