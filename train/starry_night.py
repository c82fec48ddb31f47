"""Starry Night: a hand-held stereo camera on SE(3), among twenty landmarks that come and go."""

import itertools
import math
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import metrics, plot
from torch_riukf.experiments import Result
from torch_riukf.manifolds import SE3, SO3, Euclidean
from torch_riukf.sigma import SigmaSet
from train.data.folder import DataFolder
from train.data.starry_night import read_starry_night
from train.shared import filters
from train.shared.progress import progress

POSES = SE3()
# The first true pose is the start, to this many radians and metres.
START_STD = 0.01


class StereoCamera(nn.Module):
    """The pixels of every landmark from a pose, `(..., 80)`."""

    def __init__(self, calibration: dict[str, Tensor]) -> None:
        super().__init__()
        self.calibration = calibration

    def forward(self, pose: Tensor, u: Any) -> Tensor:
        known = {name: value.to(pose) for name, value in self.calibration.items()}
        in_body = POSES.act(POSES.inverse(pose)[..., None, :], known["rho_i_pj_i"].T)
        x, y, depth = ((in_body - known["rho_v_c_v"]) @ known["C_c_v"].T).unbind(-1)
        # A landmark behind the camera is not seen, but must not divide by zero.
        depth = depth.clamp_min(0.01)
        left, right = (known["fu"] * side / depth + known["cu"] for side in (x, x - known["b"]))
        row = known["fv"] * y / depth + known["cv"]
        return torch.stack([left, row, right, row], -1).flatten(-2)


def run(
    filter: str | None,
    sigma: SigmaSet | None,
    backend: str,
    dtype: torch.dtype,
    device: torch.device,
    data: str | None,
) -> Result:
    """Filter the recording, and score the poses against the truth."""
    time, twist, pixels, truth, calibration = read_starry_night(
        DataFolder(data).find("starry_night", "dataset3.mat")
    )
    twist_variance = torch.cat([calibration["w_var"], calibration["v_var"]]).to(device, dtype)
    process = rk.Process(
        POSES,
        lambda pose, u: POSES.plus(pose, u["twist"] * u["dt"]),
        lambda pose, u: torch.diag_embed(twist_variance * u["dt"].square()),
    )
    pixel_variance = calibration["y_var"].repeat(pixels.shape[1])
    camera = rk.Sensor(
        Euclidean(len(pixel_variance)), StereoCamera(calibration), pixel_variance.diag()
    )
    ukf = filters.build(rk.RiUKFCell(process, camera), filter, sigma, backend).to(device)

    # The rates are samples at the frames' times, so a step takes the mean of its two ends.
    us = {"twist": (twist[:-1] + twist[1:]) / 2, "dt": time.diff()[:, None]}
    us, ys = filters.cast(us, dtype, device), pixels[1:].flatten(1).to(device, dtype)
    start = rk.Belief(truth[0].to(dtype), START_STD**2 * torch.eye(6))
    time, truth = time[1:], truth[1:]
    methods: dict[str, Any] = {"filtered": ukf, "smoothed": ukf.smooth}
    tracks = {
        name: filters.on_cpu(method(start, ys, us))
        for name, method in progress(methods.items(), "Filtering")
    }
    reckoned = itertools.accumulate((us["twist"] * us["dt"]).cpu(), POSES.plus, initial=start.mean)

    rows = [{"estimate": "dead reckoning", **_errors(torch.stack(list(reckoned)[1:]), truth)}]
    for name, track in tracks.items():
        nees = metrics.nees(POSES, track, truth, per_dimension=True).mean().item()
        rows.append({"estimate": name, **_errors(track.mean, truth), "NEES": nees})
    return Result(pd.DataFrame(rows), _draw(time, tracks, truth, calibration["rho_i_pj_i"]))


def _errors(poses: Tensor, truth: Tensor) -> dict[str, Any]:
    return {
        "RMSE angle (°)": metrics.rmse(SO3(), poses[:, :4], truth[:, :4]).rad2deg().item(),
        "RMSE position (m)": metrics.rmse(Euclidean(3), poses[:, 4:], truth[:, 4:]).item(),
    }


def _draw(time: Tensor, tracks: dict[str, rk.Belief], truth: Tensor, landmarks: Tensor) -> Figure:
    """Plot the path from above, and the errors of the pose."""
    figure = Figure(figsize=(15, 6), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2, 3))[0]
    above, panels = left.subplots(), right.subplots(3, 2, sharex=True).T
    above.plot(*landmarks[:2], "*", color="goldenrod", label="landmarks", zorder=5)
    above.set(xlabel="x (m)", ylabel="y (m)")
    names = [f"about {axis} (°)" for axis in "xyz"] + [f"along {axis} (m)" for axis in "xyz"]
    scale = [180 / math.pi] * 3 + [1.0] * 3
    for name, track in tracks.items():
        plot.plane(POSES, track, truth, ellipses=0, label=name, ax=above)
        plot.errors(
            POSES, track, truth, time=time, names=names, scale=scale, label=name, axes=panels
        )
    return figure
