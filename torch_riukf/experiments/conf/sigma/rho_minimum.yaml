_target_: torch_riukf.sigma.RhoMinimum
weight: 0.5
