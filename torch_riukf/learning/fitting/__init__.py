"""Training until convergence. `fit` and `FilterModule` both use it, and it needs no Lightning.

fit, fit_data               the function for users, and its arguments as batches
stages, staged_optimizer    the stages of a training, and when each one ends
bfgs, adam, calibration     the methods that the stages use
problem, parameters         the loss as a function of one vector
splitting, training_data    windows and splits of recordings, and batches by length
initialization, scaling     starting values from the data, by the statistics of `variogram`
standard_errors             from the curvature of the likelihood
"""
