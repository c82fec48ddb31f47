# @package _global_
filter: RiMiAuUKF
