import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from typer.testing import CliRunner

from torch_riukf.cli.app import app


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's folder as the working directory, with a model, experiments and tracks."""
    shutil.copytree(Path(__file__).with_name("project"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    tables = []
    for index in range(7):
        dt = 0.1 + torch.rand(3 + index % 4, 1)
        position = dt.cumsum(0) * torch.randn(2) + 0.1 * torch.randn(len(dt), 2)
        table = pd.DataFrame(torch.cat([dt.cumsum(0), position], 1), columns=["t", "x", "y"])
        tables.append(table.astype(float).round(4).assign(track=f"car {index}"))
    tables[0].loc[1, "x"] = None
    pd.concat(tables).to_csv("tracks.csv", index=False)
    yield tmp_path
    sys.modules.pop("mymodel", None)


@pytest.fixture
def riukf(project):
    """Runs the command in this process. It must end with `status`."""

    def run(words, status=0):
        result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def train(riukf):
    def run(words="", folder="run", experiment="mine", status=0):
        start = f"train --config-dir conf experiment={experiment} backend=eager"
        return riukf(f"{start} hydra.run.dir={folder} {words}", status)

    return run


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes longer than these small runs."""
    monkeypatch.setattr("torch_riukf.experiments.experiment.Experiment._draw", lambda *_: None)
