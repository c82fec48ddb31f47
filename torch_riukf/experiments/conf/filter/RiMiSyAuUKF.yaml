# @package _global_
filter: RiMiSyAuUKF
