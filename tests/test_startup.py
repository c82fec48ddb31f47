"""What importing the package loads and prints. Each case needs an interpreter of its own."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torch_riukf as rk


def python(script, *arguments):
    command = [sys.executable, "-W", "error", "-c", script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_help_imports_nothing_that_only_a_command_needs():
    output = python("""
import contextlib, sys, typer
import torch_riukf
from torch_riukf.cli.app import app, main
assert set(torch_riukf.__all__) <= set(dir(torch_riukf))
assert not hasattr(torch_riukf, "Beleif")
for words in [[], *([name] for name in typer.main.get_command(app).commands)]:
    sys.argv[1:] = [*words, "--help"]
    with contextlib.suppress(SystemExit):
        main()
heavy = {"pandas", "matplotlib", "lightning", "hydra"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
""")
    assert "riukf attitude [OPTIONS]" in output


# From torch 2.14 the warning is a FutureWarning, which Python shows by default.
AS_TORCH_2_14 = """
import torch, warnings
def script(function):
    warnings.warn("`torch.jit.script` is deprecated. Please switch to `torch.compile` or "
                  "`torch.export`.", FutureWarning)
    return function
torch.jit.script = script
import torch_riukf
"""
AFTERWARDS = """
import pickle, sys, warnings, torch, torch_riukf as rk
assert "Belief" in vars(rk), "torch.export.load needs it to be registered"
assert pickle.loads(pickle.dumps(rk.Belief)) is rk.Belief
assert not [each for each in [*sys.meta_path, torch.__loader__] if "riukf" in repr(type(each))]
assert any(each[2] is torch.jit.TracerWarning for each in warnings.filters), "torch's own filter"
try:
    torch.jit.script(torch.nn.Identity())
except (DeprecationWarning, FutureWarning):
    print("the user's own call still warns")
"""


@pytest.mark.parametrize(
    "start",
    [
        pytest.param(AS_TORCH_2_14, id="torch 2.14 first"),
        "import torch_riukf, importlib.util; importlib.util.find_spec('torch'); import torch",
        "import torch_riukf.metrics",
        "from torch_riukf import Belief",
    ],
)
def test_any_order_of_imports_is_silent_and_loads_the_package(start):
    assert python(start + AFTERWARDS) == "the user's own call still warns\n"


def test_type_checkers_see_every_name_where_it_is():
    tree = ast.parse(Path(rk.__file__).read_text("utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: node.module for node in imports for alias in node.names}
    for name in rk.__all__:
        assert getattr(rk, name) is getattr(sys.modules[homes[name]], name)
