_target_: torch_riukf.sigma.HomogeneousMinimumSymmetric
center_weight: 0.0
