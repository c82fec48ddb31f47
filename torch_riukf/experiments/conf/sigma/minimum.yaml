_target_: torch_riukf.sigma.Minimum
v: null
