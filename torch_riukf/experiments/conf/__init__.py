"""The built-in config groups. Hydra finds them as pkg://torch_riukf.experiments.conf."""
