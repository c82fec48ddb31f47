# @package _global_
filter: RiRhoMiAuUKF
