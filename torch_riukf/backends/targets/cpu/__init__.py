"""The CPU target, with one filter in each SIMD lane."""
