"""What wins in a configuration, and how a bad YAML file is reported."""

from pathlib import Path

import pytest
import yaml

FILE = """
backend: eager
dtype: float32
filter: UKFRM
sigma: {_target_: torch_riukf.sigma.Scaled, alpha: 0.5}
logger: {mine: {_target_: mymodel.Logger}}
trainer: {accelerator: gpu, devices: 4, max_epochs: 7}
"""


@pytest.fixture
def show(riukf):
    def run(content, words="", status=0):
        data = content if isinstance(content, bytes) else content.encode()
        Path("conf/experiment/a.yaml").write_bytes(data)
        return riukf(f"train --config-dir conf experiment=a {words} --cfg job", status)

    return run


def test_groups_on_the_command_line_win_over_the_file(show):
    words = "backend=auto dtype=float64 filter=RiMiAdUKF sigma=minimum logger=csv trainer=ddp_cpu"
    found = yaml.safe_load(show(FILE, f"{words} trainer.devices=3").stdout)
    assert (found["backend"], found["dtype"], found["filter"]) == ("auto", "float64", "RiMiAdUKF")
    assert "alpha" not in found["sigma"]
    assert found["sigma"]["_target_"] == "torch_riukf.sigma.Minimum"
    assert list(found["logger"]) == ["csv"]
    assert [found["trainer"][key] for key in ("accelerator", "devices", "max_epochs")] == [
        "cpu",
        3,
        7,
    ]


def test_the_file_keeps_what_the_command_line_does_not_choose(show):
    found = yaml.safe_load(show(FILE, "sigma=scaled logger=none").stdout)
    assert (found["backend"], found["sigma"]["alpha"], found["logger"]) == ("eager", 0.5, False)


def test_each_job_of_a_sweep_gets_its_own_choice(train, no_plots):
    path = Path("conf/experiment/mine.yaml")
    path.write_text(path.read_text() + "dtype: float32\n")
    train("--multirun hydra.sweep.dir=sweep dtype=float64,float32 trainer.max_epochs=0")
    configs = [yaml.safe_load(Path(f"sweep/{k}/config.yaml").read_text()) for k in (0, 1)]
    assert [each["dtype"] for each in configs] == ["float64", "float32"]


def nested(form):
    lines = (
        f"a{k + 1}: &a{k + 1} [{', '.join([form.replace('K', str(k))] * 9)}]" for k in range(12)
    )
    return "a0: &a0 x\n" + "\n".join(lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("model:\n\tlr: 1\n", "a.yaml: line 2: has a tab"),
        ("seed: 1\n# 5 °C\n".encode("cp1252"), "a.yaml: line 2: is not encoded as UTF-8"),
        ("seed: 1\n".encode("utf-16"), "a.yaml: is encoded as UTF-16"),
        ("a: [1, 2\nb: 3\n", "a.yaml: line 2: is not valid YAML"),
        ("seed: 1\nseed: 2\n", "a.yaml: line 2: is not valid YAML: found duplicate key seed"),
        ("seed: 1\n\x1a", "a.yaml: line 2: has the character U+001A"),
        ("model:\n\xa0\xa0lr: 1\n", "a.yaml: line 2: has a no-break or wide space"),
        ("seed=1\n", "a.yaml: line 1: holds no keys"),
        ("a: ${b\n", "a.yaml: a: "),
        ("defaults: neural\n", "defaults must be a list"),
        ("a: " + "[" * 300 + "]" * 300, "a.yaml: line 1: is nested more deeply than the limit"),
        ("a: &a [*a]\n", "a.yaml: line 1: the alias *a is inside its own anchor"),
        (nested("*aK"), "aliases repeat more than the limit of 10,000"),
        (nested("'${aK}'"), "references of the configuration repeat more than the limit"),
        ("#" * (2**20 + 1), "a.yaml: is larger than the limit of 1 MiB"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_a_bad_file_is_reported_in_one_line(show, content, message):
    (line,) = show(content, status=1).stderr.splitlines()
    assert line.startswith("riukf: error: ")
    assert message in line


def test_ordinary_aliases_and_references_work(show):
    found = yaml.safe_load(show("a: &a {lr: 1}\nmodel: {<<: *a}\nb: ${a}\n", "--resolve").stdout)
    assert found["model"]["lr"] == found["b"]["lr"] == 1
