"""The attitude model's noise parameters, and their file."""

import json

import pytest

from torch_riukf.models import AttitudeFilter, AttitudeNoise

HEAD = {"format": "torch-riukf attitude noise", "version": 1}


def test_values_survive_a_file(tmp_path):
    AttitudeNoise(gyro=0.125).save(tmp_path / "noise.json")
    expected = AttitudeNoise().values() | {"gyro": 0.125}
    assert AttitudeNoise.load(tmp_path / "noise.json").values() == pytest.approx(expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_may_give_some_values_only(encoding, tmp_path):
    (tmp_path / "noise.json").write_text(json.dumps(HEAD | {"noise": {"speed": 2}}), encoding)
    expected = AttitudeNoise().values() | {"speed": 2}
    assert AttitudeNoise.load(tmp_path / "noise.json").values() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ("{", "is not JSON"),
        ([1], "is not a noise file"),
        (HEAD | {"version": 3}, "format version 3"),
        (HEAD, 'needs "noise"'),
        (HEAD | {"noise": {"gyros": 1}}, "no noise is named 'gyros'"),
        (HEAD | {"noise": {"self": 1}}, "no noise is named 'self'"),
        (HEAD | {"noise": {"gyro": -1}}, "must be a number from"),
        (HEAD | {"noise": {"gyro": "1"}}, "must be a number from"),
        (HEAD | {"noise": {"gyro": float("nan")}}, "must be a number from"),
    ],
)
def test_refuses(document, message, tmp_path):
    path = tmp_path / "noise.json"
    path.write_text(document if isinstance(document, str) else json.dumps(document))
    with pytest.raises(ValueError, match=f"noise.json: .*{message}"):
        AttitudeNoise.load(path)


def test_the_filter_has_one_parameter_for_each_value():
    assert len(list(AttitudeFilter().parameters())) == len(AttitudeNoise().values())
