# @package _global_
filter: RiRhoMiAdUKF
