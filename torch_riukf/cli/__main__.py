"""Runs the `riukf` command as `python -m torch_riukf.cli`."""

from torch_riukf.cli import main

main()
