"""Models and helpers that the experiments use."""
