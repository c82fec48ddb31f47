"""The `riukf` command. docs/command.md is its manual."""

from torch_riukf.cli.app import main

__all__ = ["main"]
