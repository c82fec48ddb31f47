"""The attitude model's modules of release 0.1 still import, as its pickles need."""

import pickle

import pytest


@pytest.mark.parametrize(
    ("old", "name", "new", "new_name"),
    [
        ("attitude", "AttitudeFilter", "attitude.filter", "AttitudeFilter"),
        ("attitude", "Attitude", "attitude.filter", "Attitude"),
        ("attitude_noise", "AttitudeNoise", "attitude.noise", "AttitudeNoise"),
        ("attitude_model", "TiltAndHeading", "attitude.model", "TiltAndHeading"),
        ("attitude_model", "move", "attitude.model", "propagate"),
        ("attitude_inputs", "Feed", "attitude.inputs", "PreprocessedLog"),
        ("attitude_survey", "Blocks", "attitude.block_statistics", "BlockStatistics"),
    ],
)
def test_an_old_path_finds_the_object(old, name, new, new_name):
    found = pickle.loads(f"ctorch_riukf.models.{old}\n{name}\n.".encode())
    assert (found.__module__, found.__name__) == (f"torch_riukf.models.{new}", new_name)
