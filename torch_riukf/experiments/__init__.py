"""Training and prediction from YAML files. docs/training.md is the manual."""
