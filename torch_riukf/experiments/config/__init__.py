"""Building the objects that a Hydra configuration describes."""
