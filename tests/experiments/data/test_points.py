"""Columns meet the manifold of their sensor."""

import numpy as np
import pymap3d
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from torch_riukf.experiments import neural_model
from torch_riukf.experiments.data import sanity_checks
from torch_riukf.experiments.data.column_names import expected_order
from torch_riukf.experiments.data.datasets import read, set_manifolds
from torch_riukf.experiments.data.points import factors_with_starts
from torch_riukf.learning import Episode
from torch_riukf.manifolds import (
    SE2,
    SE3,
    SE23,
    SO,
    SO3,
    Circle,
    Euclidean,
    Positive,
    Product,
    Sphere,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WXYZ = "qw,qx,qy,qz"


@pytest.fixture
def load(tmp_path):
    """Saves rows under a header, and gives the episode for a model that measures all of `space`."""

    def run(space, header, rows, **keys):
        np.savetxt(tmp_path / "a.csv", rows, "%.10g", ",", header=header, comments="")
        data = read({"path": tmp_path / "a.csv", "ys": header.split(",")} | keys, torch.float64)
        model = neural_model(space, hidden=0)
        set_manifolds(data, model)
        return data[0]

    return run


@pytest.mark.parametrize(
    ("space", "given", "expected"),
    [
        (SO3(), "qx,qy,qz,qw", WXYZ),
        (SO3(), "Rot X,Rot Y,Rot Z,Rot W", "Rot W,Rot X,Rot Y,Rot Z"),
        (SO3(), "q_x [],q_y [],q_z [],q_w []", "q_w [],q_x [],q_y [],q_z []"),
        (SO3(), "quatI,quatJ,quatK,quatReal", "quatReal,quatI,quatJ,quatK"),
        (SO3(), "qx,qy,qz,w", "w,qx,qy,qz"),
        (SO3(), "q4,q1,q2,q3", None),
        (SO3(), "a,b,c,d", None),
        (SE3(), "x,y,z,qx,qy,qz,qw", f"{WXYZ},x,y,z"),
        (SE3(), "x,y,z,q0,q1,q2,q3", "q0,q1,q2,q3,x,y,z"),
        (SE3(), "p.x,p.y,p.z,o.x,o.y,o.z,o.w", "o.w,o.x,o.y,o.z,p.x,p.y,p.z"),
        (SE3(), f"{WXYZ},y,x,z", None),
        (SE23(), f"{WXYZ},x,y,z,vx,vy,vz", f"{WXYZ},vx,vy,vz,x,y,z"),
        (SE2(), "x,y,theta", "theta,x,y"),
        (SE2(), "yaw,x,y", None),
        (Product(p=Euclidean(3), q=SO3()), f"{WXYZ},x,y,z", f"x,y,z,{WXYZ}"),
        (Product(p=Euclidean(2), a=Circle()), "heading,east,north", "east,north,heading"),
        (Euclidean(4), "qx,qy,qz,qw", None),
    ],
)
def test_the_order_that_names_show(space, given, expected):
    order = expected_order(list(factors_with_starts(space)), given.split(","))
    assert ",".join(order) == (expected or given)


@pytest.mark.parametrize("key", ["ys", "truth"])
def test_a_wrong_order_gets_the_right_one(load, key):
    keys = {"ys": WXYZ.split(","), key: ["qx", "qy", "qz", "qw"]}
    with pytest.raises(ValueError, match=rf"a.csv: .* dataset.{key}=\[qw,qx,qy,qz\]"):
        load(SO3(), WXYZ, [[1, 0, 0, 0]], **keys)


def test_rounded_rotations_are_normalised(load):
    rotations = Rotation.random(50, rng=0)
    rounded = rotations.as_quat(scalar_first=True).round(2)
    expected = rounded / np.linalg.norm(rounded, axis=1, keepdims=True)
    poses = load(SE3(), f"{WXYZ},x,y,z", np.c_[rounded, 100 * rounded[:, :3]]).ys
    assert_allclose(poses, np.c_[expected, 100 * rounded[:, :3]], atol=1e-12)
    matrices = rotations.as_matrix().round(2)
    u, _, vt = np.linalg.svd(matrices)
    assert_allclose(
        load(SO(3), ",".join("abcdefghi"), matrices.reshape(-1, 9)).ys, u @ vt, atol=1e-9
    )


@pytest.mark.parametrize(
    ("space", "header", "good", "bad", "keys"),
    [
        (SO3(), WXYZ, [1, 0, 0, 0], [0, 0, 0, 0], {}),
        (Sphere(2), "x,y,z", [0, 1, 0], [0, 9.8, 0], {}),
        (Sphere(2), "lat,lon", [10, 20], [91, 181], {"degrees": ["lat", "lon"]}),
        (Positive(), "mass", [2], [-1], {}),
    ],
)
def test_a_bad_point_is_reported_by_line_or_skipped(load, space, header, good, bad, keys):
    rows = [good, np.full(len(good), np.nan), bad, good]
    with pytest.raises(ValueError, match=r"a.csv: line 4: .* dataset.invalid=skip"):
        load(space, header, rows, **keys)
    with pytest.warns(UserWarning, match=r"line 4: .* 1 such point as not measured"):
        ys = load(space, header, rows, invalid="skip", **keys).ys
    assert ys.isnan().all(1).tolist() == [False, True, True, False]


@pytest.mark.parametrize("names", [["lat", "lon"], ["lon", "lat"]])
def test_latitude_and_longitude_feed_a_sphere(load, names):
    rows = np.array([[48, 11], [-33, -170], [90, 0], [5, 350]])
    expected = np.transpose(pymap3d.geodetic2ecef(*rows.T, 0, pymap3d.Ellipsoid(1, 1)))
    episode = load(Sphere(2), "lat,lon", rows, ys=names, truth=names, degrees=names)
    assert_allclose(episode.ys, expected, atol=1e-12)
    assert_allclose(episode.truth, expected, atol=1e-12)
    assert_allclose(load(Sphere(2), "lat,lon", np.radians(rows), ys=names).ys, expected, atol=1e-9)
    with pytest.raises(ValueError, match=r"line 2 contradicts.* dataset.degrees=\[lat,lon\]"):
        load(Sphere(2), "lat,lon", rows, ys=names)


@pytest.mark.parametrize(("header", "rows"), [("x,y", [[0, 1]]), ("lat,lon,alt", [[0, 1, 0]])])
def test_other_columns_do_not_feed_a_sphere(load, header, rows):
    with pytest.raises(ValueError, match="a unit vector, or a latitude and a longitude"):
        load(Sphere(2), header, rows)


def test_degrees_become_radians_in_every_role(load):
    episode = load(Circle(), "a,b", [[90, 180]], ys="a", us="b", truth="a", degrees=["a", "b"])
    assert_allclose(torch.cat(episode[:3]).flatten(), [np.pi / 2, np.pi, np.pi / 2])
    with pytest.raises(ValueError, match=r"dataset.degrees names 'b', which is not in"):
        load(Circle(), "a,b", [[90, 180]], ys="a", degrees="b")


@pytest.mark.parametrize("code", [511, -9999])
def test_a_code_for_no_value_does_not_hide_degrees(load, code):
    with pytest.warns(UserWarning, match=r"angles up to 92, .* dataset.degrees"):
        load(Circle(), "a", [90, code, 91, code, 92])
    with pytest.warns(UserWarning, match=f"line 3: {code}° in 'a' is read as an angle"):
        load(Circle(), "a", [90, code, 91], degrees="a")
    load(Circle(), "a", np.arange(0, 400, 0.5))  # Radians may count whole turns.


def test_degrees_from_the_users_own_reader_are_warned_of():
    episode = Episode(torch.tensor([[90.0], [511], [92]]))
    with pytest.warns(UserWarning, match=r"angles up to 92, .* convert them"):
        sanity_checks.warn_of_degrees(neural_model(Circle()), [episode])


def test_a_header_that_states_degrees_is_warned_of(load):
    with pytest.warns(UserWarning, match=r"in degrees, .* dataset.degrees=\[tilt\]"):
        load(Circle(), "tilt (deg)", [1, 2], ys="tilt")


@pytest.mark.parametrize(
    ("name", "values", "remedy"),
    [
        ("lon", [179.8, 179.9, -179.9], "date line.*Sphere"),
        ("heading", [350, 358, 3], "Circle"),
        ("yaw", [3.0, 3.1, -3.1], "Circle"),
    ],
)
def test_a_flat_model_is_warned_of_an_angle_that_wraps(load, name, values, remedy):
    with pytest.warns(UserWarning, match=f"line 4: '{name}' jumps .*{remedy}"):
        load(1, name, values)
    load(1, "x", values)
    load(1, f"id,{name}", np.c_[[0, 0, 1], values], ys=name, episode="id")
