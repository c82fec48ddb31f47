# @package _global_
filter: RiAuUKF
