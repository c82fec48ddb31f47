"""Readers of the real data sets that the experiments use."""
