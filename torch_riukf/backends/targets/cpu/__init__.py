"""Kernels for the host's processor, with one filter in each SIMD lane."""
