"""The attitude model's modules of release 0.1 still import, as its pickles need."""

import pickle

import pytest


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("attitude", "attitude.filter", "AttitudeFilter"),
        ("attitude", "attitude.filter", "Attitude"),
        ("attitude_noise", "attitude.noise", "AttitudeNoise"),
        ("attitude_model", "attitude.model", "TiltAndHeading"),
        ("attitude_inputs", "attitude.inputs", "Feed"),
        ("attitude_survey", "attitude.survey", "Blocks"),
    ],
)
def test_an_old_path_finds_the_object(old, new, name):
    found = pickle.loads(f"ctorch_riukf.models.{old}\n{name}\n.".encode())
    assert (found.__module__, found.__name__) == (f"torch_riukf.models.{new}", name)
