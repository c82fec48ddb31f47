import math

import geoopt
import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import torch_riukf as rk
from torch_riukf import manifolds, plot

matplotlib.use("agg")

PLANE, GLOBE = manifolds.Euclidean(2), manifolds.Sphere(2)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def belief(mean, *std):
    return rk.Belief(np.array(mean, float), np.diag(np.square(std, dtype=float)))


def outline(ax, index=0):
    return ax.collections[index].get_paths()[0].vertices


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_xydata()


def test_errors_lie_in_their_band_and_wrap():
    space = manifolds.Product(heading=manifolds.Circle(), place=PLANE)
    estimate = belief([[3.0, 0, 0]] * 3, 0.1, 1, 2)
    truth = np.array([[-3.0, 1, 2], [math.nan, 1, 2], [3, 1, 20]])
    axes = plot.errors(space, estimate, truth, time=[0, 5, 7], scale=[10, 1, 1])
    assert [ax.get_ylabel() for ax in axes] == ["heading", "place 0", "place 1"]
    expected = [[0, 10 * (math.tau - 6)], [5, math.nan], [7, 0]]
    np.testing.assert_allclose(line(axes[0], "error"), expected)
    assert [outline(ax)[:, 1].max() for ax in axes] == pytest.approx([3, 3, 6])
    assert axes[2].get_ylim()[1] > 20
    axes[0].figure.canvas.draw()


def test_given_axes_are_drawn_on_without_pyplot():
    ax, mean = Figure().subplots(), torch.zeros(4, 1, 2, requires_grad=True)
    wide, narrow = (rk.Belief(mean, variance * torch.eye(2)) for variance in (4, 1))
    for estimate in (wide, narrow):
        assert plot.errors(PLANE, estimate, torch.zeros(4, 2), 1, axes=ax) == [ax]
    assert len(ax.lines) == 2
    assert ax.get_ylim()[1] > 6
    assert pyplot.get_fignums() == []


def test_consistency_pools_the_scores_that_exist():
    scores = np.array([[2.0, 4], [math.nan, 3], [math.nan, math.nan]])
    ax = plot.consistency(scores, 2)
    np.testing.assert_allclose(line(ax, "mean score"), [[0, 1.5], [1, 1.5]])
    for step, dof in enumerate((4, 2)):
        band = outline(ax)[outline(ax)[:, 0] == step, 1]
        expected = np.array(stats.chi2(dof).interval(0.95)) / dof
        assert (band.min(), band.max()) == pytest.approx(expected)
    ax.figure.canvas.draw()


def test_an_ellipse_is_a_contour_of_the_covariance():
    covariance = np.array([[4.0, 1.5], [1.5, 1]])
    ax = plot.plane(PLANE, rk.Belief(np.array([[1.0, 2]]), covariance), sigmas=2)
    offsets = outline(ax) - [1, 2]
    np.testing.assert_allclose((offsets @ np.linalg.inv(covariance) * offsets).sum(1), 4)
    assert ax.get_xlim()[1] >= 4.99


@pytest.mark.parametrize(
    ("space", "estimate", "position"),
    [
        (manifolds.SE2(), belief([[math.pi / 2, 5, 6]], 0.1, 2, 1), None),
        (manifolds.SE3(), belief([[0.5**0.5, 0, 0, 0.5**0.5, 5, 6, 7]], 1, 1, 1, 2, 1, 9), None),
        (manifolds.Product(a=manifolds.Circle(), b=PLANE), belief([[0, 5, 6]], 1, 1, 2), "b"),
        (PLANE, belief([[6, 5]], 2, 1), lambda x: x.flip(-1)),
    ],
)
def test_ellipses_are_turned_into_the_world(space, estimate, position):
    points = outline(plot.plane(space, estimate, estimate.mean, position=position))
    np.testing.assert_allclose([points.min(0), points.max(0)], [[2, 0], [8, 12]], atol=1e-4)


@pytest.mark.parametrize("space", [GLOBE, geoopt.Sphere()])
@pytest.mark.parametrize("point", [[0, 0, 1], [0, 0, -1], [0.6, 0.8, 0]])
def test_a_round_belief_is_a_cap_on_the_globe(space, point):
    ax = plot.sphere(space, belief([point], 0.1, 0.1))
    np.testing.assert_allclose(np.linalg.norm(outline(ax), axis=1), math.sin(0.3), rtol=1e-6)
    ax.figure.canvas.draw()


def test_the_globe_keeps_its_view_and_sets_the_far_side_apart():
    points = [[0.6, 0.8, 0], [0.8, 0, 0.6], [-1, 0, 0]]
    ax = plot.sphere(GLOBE, belief(points[:1], 0.1, 0.1), view=[1, 0, 0])
    plot.sphere(GLOBE, belief(points, 0.1, 0.1), label="second", ax=ax)
    np.testing.assert_allclose(line(ax, "second"), [[0.8, 0], [0, 0.6], [math.nan] * 2], atol=1e-12)


def test_one_axis_of_a_rotation_on_the_globe():
    so3, up = manifolds.SO3(), torch.tensor([0, 0, 1.0]).double()
    estimate = belief([[1, 0, 0, 0]], 0.1, 0.1, 0.9)
    ax = plot.sphere(so3, estimate, direction=lambda q: so3.act(q, up))
    np.testing.assert_allclose(np.linalg.norm(outline(ax), axis=1), math.sin(0.3), rtol=1e-6)


def test_a_failed_or_certain_filter_can_be_drawn():
    estimate = belief([[0, 0, 1], [math.nan] * 3, [0, 1, 0]], 0, 0)
    truth = np.array([[0, 0, 1.0]] * 3)
    assert np.isnan(line(plot.sphere(GLOBE, estimate, truth), "estimate")[1]).all()
    assert np.isinf(line(plot.errors(GLOBE, estimate, truth)[0], "error")[1, 1])


ONE, MANY = belief([[0, 0]] * 3, 1, 1), belief([[[0, 0]] * 2] * 3, 1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.plane(PLANE, MANY), r"track\[:, 0\]"),
        (lambda: plot.plane(PLANE, ONE.mean), "needs a covariance"),
        (lambda: plot.plane(PLANE, ONE, position="place"), "no factor"),
        (lambda: plot.plane(GLOBE, belief([[0, 0, 1]], 1, 1)), "position="),
        (lambda: plot.plane(PLANE, ONE, measurements=np.ones((3, 3))), r"\(T, 2\)"),
        (lambda: plot.sphere(PLANE, ONE), "direction="),
        (lambda: plot.errors(PLANE, ONE, ONE.mean, time=[0, 1]), "3 values"),
        (lambda: plot.errors(PLANE, ONE, ONE.mean, names=["x"]), "names needs 2"),
        (lambda: plot.consistency(np.full(3, math.nan), 2), "nothing to draw"),
    ],
)
def test_bad_arguments_raise_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
