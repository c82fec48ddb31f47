# @package _global_
_target_: train.wifibot.run
data: ${oc.env:RIUKF_DATA,null}
runs: 32  # draws of the fixes and of the first heading
heading_std: 30.0  # degrees, at the start
position_noise: 0.1  # metres
fix_rate: 2.0  # Hz
