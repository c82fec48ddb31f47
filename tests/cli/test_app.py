"""The entry point of the `riukf` command."""

import subprocess
import sys

import torch_riukf as rk


def test_version_through_the_module():
    command = [sys.executable, "-m", "torch_riukf.cli", "--version"]
    assert subprocess.check_output(command, text=True) == f"riukf {rk.__version__}\n"
