import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import solve_ivp

from train import satellite


@pytest.fixture(scope="module")
def satellite_table(experiment):
    return experiment("satellite").table.set_index(["case", "filter"])


def test_the_papers_satellite_reaches_the_riccati_value(satellite_table):
    rows = satellite_table.loc["paper"].drop("UKFRM")
    assert len(rows) == 8
    np.testing.assert_allclose(rows["RMSE"], 1.511e-8, rtol=0.02)
    assert (rows["failed"] == 0).all()


def test_with_work_to_do_the_satellite_is_optimal_and_honest(satellite_table):
    predicted = linalg.solve_discrete_are([[1]], [[1]], [[1]], [[100]]).item()
    steady = 0.31236e-6 * np.sqrt(3 * (predicted - 1))
    rows = satellite_table.loc["R = 100 Q"].drop("UKFRM")
    assert len(rows) == 8
    np.testing.assert_allclose(rows["RMSE"], steady, rtol=0.03)
    np.testing.assert_allclose(rows["RMSE"], rows["Riccati"], rtol=0.03)
    np.testing.assert_allclose(rows["NEES"], 1, atol=0.03)
    assert (rows["failed"] == 0).all()


def test_the_ukfrms_failures_are_counted_not_assumed(satellite_table, experiment):
    rows = satellite_table.xs("UKFRM", level="filter")
    assert list(rows["failed"]) == [1000, 1000]
    assert rows["causes"].str.contains("SINGULAR_INNOVATION").all()
    # Its first step still has the start's covariance to spend.
    assert (experiment("satellite", "filter=UKFRM", "steps=1").table["failed"] == 0).all()


def test_the_scalar_example():
    for name in satellite.TABLE_I:
        belief = satellite.scalar_example(name)
        assert (belief.mean.item(), belief.covariance.item()) == pytest.approx((1 / 3, 2 / 3))
    assert satellite.scalar_example("UKFRM").covariance.item() == pytest.approx(0, abs=1e-15)


def test_the_satellites_truth_solves_the_papers_equation():
    def slope(t, q):
        rate = 0.03 * np.sin(np.radians(np.pi * t / 600 - np.array([0, 300, 600])))
        return np.array([-rate @ q[1:], *(q[0] * rate + np.cross(rate, q[1:]))]) / 2

    end = solve_ivp(slope, (0, 20), satellite.START, rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(satellite.integrate(200, 0.1)[-1], end, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "degrees", "metres"),
    [("localization", 11.35, 0.45), ("inertial_navigation", 2.83, 0.24)],
)
def test_the_group_filters_match_ukfms_published_accuracy(experiment, name, degrees, metres):
    group, plain = experiment(name).table.to_dict("records")
    assert group["RMSE angle (°)"] < 1.07 * degrees
    assert group["RMSE position (m)"] < 1.07 * metres
    assert 0.8 < group["NEES angle"] < 1.3
    assert 0.8 < group["NEES position"] < 1.3
    assert group["flagged"] == 0
    assert plain["RMSE position (m)"] > group["RMSE position (m)"]
    assert plain["NEES position"] > 1.3
