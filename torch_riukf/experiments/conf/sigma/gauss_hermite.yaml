_target_: torch_riukf.sigma.GaussHermite
order: 3
