# @package _global_
filter: RiHoMiSyAuUKF
