import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

from benchmarks import exported
from tests.references import close

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")


@pytest.fixture
def run(project):
    shutil.copytree(Path(__file__).parents[2] / "compatibility/stored/run-1", "run")


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-4), ("float64", 1e-5)])
def test_the_exported_run_gives_what_predict_gives(dtype, tolerance, riukf, run, project):
    Path("tracks.csv").rename("new.csv")
    assert "--data" in riukf("export run -o c", status=1).stderr
    assert riukf(f"export run -o c --data new.csv --dtype {dtype}").stdout.split() == [
        str(Path("c", name)) for name in ("filter.h", "filter.c", "filter_example.c")
    ]
    riukf("predict run new.csv -o states.csv")
    rows, states = (
        pd.read_csv(name).query("track == 'car 0'") for name in ("new.csv", "states.csv")
    )
    ys, dt = (torch.tensor(part.to_numpy()) for part in (rows[["x", "y"]], rows.t.diff().fillna(0)))
    found = exported.replay(project / "c", exported.build_for_host(project / "c"), ys, dt)
    assert found.fields["mean"].dtype == getattr(torch, dtype)
    close(found.fields["mean"].double(), states.filter(like="mean").to_numpy(copy=True), tolerance)


def test_a_neural_run_is_exported_from_another_folder(train, riukf, project, no_plots, monkeypatch):
    train("trainer.max_epochs=1", experiment="plain")
    (project / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    riukf("export ../run -o . --name car")
    exported.run("gcc", *exported.STRICT, "car.c", "car_example.c", "-lm", folder=Path.cwd())
    assert "steps agree" in exported.run("./a.out", folder=Path.cwd())


@pytest.mark.filterwarnings("error:each episode")
def test_an_adaptive_filter_starts_each_track_as_predict_does(train, riukf, project, no_plots):
    train("trainer.max_epochs=2 model.memory=3 model.hidden=0 model.tails=4", experiment="plain")
    riukf("export run -o c")
    riukf("predict run tracks.csv -o states.csv")
    rows = pd.read_csv("tracks.csv")
    dt = rows.groupby("track").t.diff().fillna(0)
    east, north, dt = (torch.tensor(part.to_numpy()) for part in (rows.x, rows.y, dt))
    ys = {"east": east, "north": north}
    calls = "(void)(u.dt[0] || filter_start(&belief, &y, &u)), filter_step(&belief, &y, &u)"
    command = exported.build_for_host(project / "c", f"-DSTEP=({calls})")
    found = exported.replay(project / "c", command, ys, dt).fields
    assert found["memory"].abs().max() > 0.01
    close(found["mean"], pd.read_csv("states.csv").filter(like="mean").to_numpy(copy=True), 1e-9)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("export nothing -o c", "is not the folder of a run"),
        ("export run -o tracks.csv", "tracks.csv"),
        ("export run -o c --name 1st", "must be a letter"),
        ("export run -o c --dtype half", "float32 or float64"),
    ],
)
def test_a_mistake_is_named(words, cause, riukf, run):
    assert cause in riukf(words, status=1).stderr
    assert not Path("c").exists()
