import os

import pytest
from hydra import compose, initialize_config_dir

from torch_riukf.experiments.commands.train import run_experiment
from train.__main__ import CONF


@pytest.fixture(scope="session")
def experiment(tmp_path_factory):
    """Runs `python -m train experiment=NAME OVERRIDES...` in this process, up to its result."""

    def launch(name, *overrides):
        with initialize_config_dir(str(CONF), version_base="1.3"):
            config = compose("config", [f"experiment={name}", *overrides])
        return run_experiment(name, config, overrides, tmp_path_factory.mktemp(name))[0]

    return launch


@pytest.fixture
def real_data():
    if not os.environ.get("RIUKF_DATA"):
        pytest.skip("RIUKF_DATA is not set")
