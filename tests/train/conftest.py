import os

import pytest
from hydra import compose, initialize_config_dir

from train import harness


@pytest.fixture(scope="session")
def experiment(tmp_path_factory):
    """Runs `python -m train experiment=NAME OVERRIDES...` in this process, up to its result."""

    def launch(name, *overrides):
        with initialize_config_dir(str(harness.CONF), version_base="1.3"):
            config = compose("config", [f"experiment={name}", *overrides])
        return harness.launch(name, config, overrides, tmp_path_factory.mktemp(name))

    return launch


@pytest.fixture
def real_data():
    if not os.environ.get("RIUKF_DATA"):
        pytest.skip("RIUKF_DATA is not set")
