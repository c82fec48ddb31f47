"""From the filter's belief at each step to the estimate at each sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf.models.attitude import model
from torch_riukf.models.attitude.inputs import Feed
from torch_riukf.models.attitude.memory import Recent
from torch_riukf.models.attitude.model import SO3, Inputs
from torch_riukf.models.attitude.noise import AttitudeNoise

# A gyro is calibrated, or has a moderate or a large bias. Each grade has its place from
# `bias_least` to `bias_start` on a logarithmic scale, and its probability before any evidence.
_GRADES = ((0.0, 0.7), (0.75, 0.2), (1.0, 0.1))
_CHUNK = 2**15  # samples


class Estimates(NamedTuple):
    """The estimate at each step. The first four end in an axis of 4, 3, 3 and 3."""

    quaternion: Tensor
    variance: Tensor
    bias: Tensor
    scale: Tensor
    status: Tensor


def at_steps(
    x: Tensor, covariance: Tensor, memory: Tensor, status: Tensor, u: Inputs, noise: AttitudeNoise
) -> Estimates:
    """The estimates from a track. The variance gains what no filtering averages away."""
    x, covariance = _graded(x, covariance, u["time"], noise)
    state, recent = model.parts(x), Recent.of(memory)
    cos, sin = state.heading[..., 0].cos(), state.heading[..., 0].sin()
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    east = cos * cos * xx - 2 * cos * sin * xy + sin * sin * yy
    # Where nobody has removed the gyro's bias, nobody has calibrated the rest either.
    roughness = state.bias.square().sum(-1, keepdim=True)
    tilt = noise.variance("tilt_floor") + noise.variance("tilt_bias") * roughness
    up = noise.variance("heading_floor") + noise.variance("heading_straying") * recent.straying
    variances = [
        torch.stack([east, xx + yy - east], -1) + tilt,
        covariance[..., 2, 2:] + up * u["has_field"],
    ]
    return Estimates(
        model.quaternion_of(x), torch.cat(variances, -1), state.bias, state.gyro_scale, status
    )


def at_samples(steps: Estimates, feed: Feed, noise: AttitudeNoise) -> list[Tensor]:
    """One log's quaternion, std, bias and status. The gyro carries each step's estimate on."""
    like, results = steps.quaternion, []
    for begin in range(0, len(feed), _CHUNK):
        latest, *since = (torch.from_numpy(each[begin : begin + _CHUNK]) for each in feed.since)
        turned, elapsed, lost, turning = (each.to(like) for each in since)
        latest = latest.to(like.device)
        quaternion, variance, bias, scale, status = (each.index_select(0, latest) for each in steps)
        # Half of the gyro's error acts before the turn, and half after it.
        half = SO3.exp(-bias * elapsed / 2 - scale * turned[:, 1:])
        quaternion = SO3.compose(SO3.compose(quaternion, half), SO3.compose(turned, half))
        variance = variance + lost + noise.variance("timing") * turning
        results.append((quaternion, variance.clamp_max(model.ANY_HEADING).sqrt(), bias, status))
    return [torch.cat(parts) for parts in zip(*results, strict=True)]


def _graded(
    x: Tensor, covariance: Tensor, time: Tensor, noise: AttitudeNoise
) -> tuple[Tensor, Tensor]:
    """The mean and the attitude's covariance, over gyros of several grades.

    One gyro is calibrated and another is 5°/s off, and a bias about the vertical barely shows. But
    the axes of one gyro are alike, so those that do show tell its grade. The filter assumes the
    worst. A better grade is one more measurement, of the bias as zero, and so a whole bank of
    filters follows from this one. Nothing is fed back, so later evidence can undo a wrong choice.
    """
    worst = noise.variance("bias_start")
    best = torch.minimum(noise.variance("bias_least"), worst)
    place, probability = x.new_tensor(_GRADES).T
    drift = noise.variance("bias_drift") * time
    prior = best * (worst / best) ** place + drift  # (..., grades)
    precision = (1 / prior - 1 / (worst + drift))[..., None, None]

    bias = model.parts(x).bias[..., None, :, None]
    cross = covariance[..., None, :, model.BIAS]
    inverse, determinant = _invert(torch.eye(3).to(x) + precision * cross[..., model.BIAS, :])
    gain = cross @ (precision * inverse)
    distance = (precision * inverse * bias * bias.mT).sum((-1, -2))
    fit = distance + determinant.log() + 3 * prior.log()
    weights = (probability.log() - fit / 2).softmax(-1)[..., None]

    shifts = -(gain * bias.mT).sum(-1)
    shift = (weights * shifts).sum(-2)
    apart = (shifts - shift[..., None, :])[..., :3, None]
    change = apart * apart.mT - gain[..., :3, :] @ cross[..., :3, :].mT
    attitude = covariance[..., :3, :3] + (weights[..., None] * change).sum(-3)
    return model.STATE.plus(x, shift), attitude


def _invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and the determinant of symmetric 3 × 3 matrices. NaN raises no error here."""
    adjugate = torch.linalg.cross(matrix.roll(-1, -2), matrix.roll(-2, -2))
    determinant = (adjugate[..., 0, :] * matrix[..., 0, :]).sum(-1)
    return adjugate / determinant[..., None, None], determinant
