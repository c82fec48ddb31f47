_target_: torch_riukf.sigma.Scaled
alpha: 1.0
beta: 2.0
kappa: 0.0
