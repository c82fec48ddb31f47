_target_: torch_riukf.sigma.MinimumSymmetric
weights: null
