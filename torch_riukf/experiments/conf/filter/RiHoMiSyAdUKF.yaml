# @package _global_
filter: RiHoMiSyAdUKF
