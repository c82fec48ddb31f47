"""NaN in the inputs of measurements that are missing."""

import math

import numpy as np
import pytest
import torch

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds

PLANE, EYE = manifolds.Euclidean(2), torch.eye(2, dtype=torch.float64)
START = rk.Belief(0 * EYE[0], EYE)
SEEN = torch.tensor([[1, 1, 1], [0, 1, 1], [0, 0, 0], [1, 0, 0], [0, 1, 1]], dtype=torch.bool)


class Ranges(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(1.1 * EYE[0, 0])

    def forward(self, x, u):
        return (self.scale * u["anchors"] - x[..., None, :]).norm(dim=-1)


def ranging(h, count, **options):
    process = rk.Process(PLANE, lambda x, u: x + u["step"], 0.1 * EYE)
    sensor = rk.Sensor(manifolds.Euclidean(count), h, lambda x, u: u["covariance"])
    return rk.RiUKFCell(process, sensor, **options)


def padded():
    anchors = (5 * torch.randn(5, 3, 2, dtype=torch.float64)).masked_fill(
        ~SEEN[..., None], math.nan
    )
    covariance = (0.02 * torch.eye(3).double() + 0.01).where(
        SEEN[:, None] & SEEN[..., None], math.nan
    )
    us = {"anchors": anchors, "covariance": covariance, "step": torch.full((5, 2), 0.1).double()}
    return anchors.norm(dim=-1) + 0.2, us


def unpadded(h, ys, us):
    """A sensor of another size at each step."""
    belief, total = START, 0
    for k, seen in enumerate(SEEN):
        cell = ranging(h, max(int(seen.sum()), 1), backend="eager")
        belief = cell.predict(belief, {"step": us["step"][k]})
        if seen.any():
            u = {
                "anchors": us["anchors"][k, seen],
                "covariance": us["covariance"][k, seen][:, seen],
            }
            belief, innovation = cell.correct(belief, ys[k, seen], u)
            total = total + innovation.log_likelihood
    return belief, total


@pytest.mark.parametrize(("backend", "square_root"), [("eager", True), ("fused", False)])
def test_padded_landmarks_change_no_value_and_no_gradient(backend, square_root):
    h, (ys, us) = Ranges(), padded()
    sources = h.scale, us["anchors"].requires_grad_(), us["covariance"].requires_grad_()
    ukf = rk.RiUKF(ranging(h, 3, square_root=square_root), backend, on_failure="raise")
    track, (belief, total) = ukf(START, ys, us), unpadded(h, ys, us)
    close(track.final.mean, belief.mean, 1e-10)
    close(track.log_likelihood.sum(), total, 1e-9)
    found, expected = (torch.autograd.grad(t, sources) for t in (track.log_likelihood.sum(), total))
    for actual, wanted in zip(found, expected, strict=True):
        close(actual, wanted, 1e-7)


def test_cells_streams_smoothers_and_mixtures_take_padding():
    h, (ys, us) = Ranges(), padded()
    cell, expected = ranging(h, 3, backend="eager"), unpadded(h, ys, us)[0].mean
    stream, belief = rk.RiUKF(cell, "fused", on_failure="raise").stream(START), START
    for k, y in enumerate(ys):
        u = {key: value[k] for key, value in us.items()}
        belief = cell.correct(cell.predict(belief, u), y, u)[0]
        close(stream(y, u).mean, belief.mean, 1e-10)
    close(belief.mean, expected, 1e-10)
    for each in (cell, rk.IMMCell([cell, cell], EYE)):
        close(
            rk.RiUKF(each, "eager", on_failure="raise")(START, ys, us).final.mean, expected, 1e-10
        )
    filled = {**us, "anchors": us["anchors"].nan_to_num(7)}
    ukf = rk.RiUKF(cell, "eager", on_failure="raise")
    close(ukf.smooth(START, ys, us).mean, ukf.smooth(START, ys, filled).mean, 1e-10)


def test_nan_that_is_needed_or_that_no_sensor_reads_is_still_flagged():
    ys, us = padded()
    ys = torch.stack([ys, ys], 1)
    us = {key: torch.stack([value, value], 1) for key, value in us.items()}
    ys[1, 1, 0], us["step"][2, 0], us["anchors"][3, 1, 2] = 1.0, math.nan, math.inf
    us["spare"] = torch.zeros(5, 2, 1).index_fill(0, torch.tensor(4), math.nan)
    track = rk.RiUKF(ranging(Ranges(), 3), "eager", on_failure="ignore")(START, ys, us)
    assert track.status.tolist() == [[0, 0], [0, 1], [1, 0], [0, 1], [1, 1]]


def test_merged_streams_may_pad_and_the_trial_leaves_a_model_as_it_was():
    calls, (ys, us) = [], padded()

    def h(x, u):
        calls.append(1)
        return (1.1 * u["anchors"] - x[..., None, :]).norm(dim=-1)

    times, own = np.arange(5.0), {key: us[key] for key in ("anchors", "covariance")}
    merged = rk.merge_streams({"uwb": (times, ys, own)}, {"step": (times, us["step"])})
    ukf = rk.RiUKF(ranging(h, 3), "eager", on_failure="raise")
    final = ukf(START, merged.ys["uwb"], merged.us).final
    assert len(calls) == 5
    close(final.mean, unpadded(h, ys, us)[0].mean, 1e-10)


@pytest.mark.parametrize("backend", ["eager", "staged"])
def test_padding_with_a_hook_on_the_cell_and_dropout_in_the_model(backend):
    calls, (ys, us) = [], padded()

    def h(x, u):
        ranges = (1.1 * u["anchors"] - x[..., None, :]).norm(dim=-1)
        return ranges + 0 * torch.nn.functional.dropout(ranges.new_ones(3))

    cell = ranging(h, 3)
    cell.register_forward_hook(lambda *_: calls.append(1))
    final = rk.RiUKF(cell, backend, on_failure="raise")(START, ys, us).final
    state = torch.get_rng_state()
    torch.manual_seed(0), padded()
    for _ in ys:
        torch.nn.functional.dropout(ys.new_ones(3))
    assert (len(calls), state.tolist()) == (5, torch.get_rng_state().tolist())
    close(final.mean, unpadded(Ranges(), ys, us)[0].mean, 1e-10)
