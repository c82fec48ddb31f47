"""Whole objects that a release pickled load, and give the results that they gave."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch_riukf import _moved

STORED = Path(__file__).with_name("stored")
OBJECTS = torch.load(STORED / "objects-2.pt", weights_only=True)  # by release 98b0d48


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickled_object_gives_its_results(name):
    data, expected = OBJECTS[name]
    loaded, use = pickle.loads(data)
    torch.testing.assert_close(use(loaded), expected, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("old", [old for old in _moved.MOVED if ":" in old])
def test_a_renamed_object_is_found_under_its_old_name(old):
    def load(path):
        return pickle.loads(f"ctorch_riukf.{path}\n.".replace(":", "\n").encode())

    assert load(old) is load(_moved.MOVED[old])


def test_an_old_path_loads_before_the_package_is_imported():
    script = r"""
import pickle, sys
found = pickle.loads(b"ctorch_riukf.running.sequence\nRiUKF\n.")
for module in list(sys.modules.values()):
    if module.__name__.startswith("torch_riukf"):
        hasattr(module, "__file__")
print(found.__module__, "torch_riukf.experiments" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "torch_riukf.filtering.sequence False\n", done.stderr
