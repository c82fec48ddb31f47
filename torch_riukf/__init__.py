"""Unscented Kalman filters on Riemannian manifolds, for PyTorch."""
