"""Converts the filter's belief at each step to an estimate at each sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf.models.attitude import model
from torch_riukf.models.attitude.inputs import PreprocessedLog
from torch_riukf.models.attitude.memory import RunningMeans
from torch_riukf.models.attitude.model import SO3, Inputs
from torch_riukf.models.attitude.noise import AttitudeNoise

# A gyro is calibrated, or has a moderate or a large bias. Each grade has its place from
# `bias_least` to `bias_start` on a logarithmic scale, and its probability before any evidence.
_GYRO_GRADES = ((0.0, 0.7), (0.75, 0.2), (1.0, 0.1))
_CHUNK_SAMPLES = 2**15  # samples


class StepEstimates(NamedTuple):
    """The estimate at each step. The first four end in an axis of 4, 3, 3 and 3."""

    quaternion: Tensor
    variance: Tensor
    bias: Tensor
    scale: Tensor
    status: Tensor


def step_estimates(
    x: Tensor, covariance: Tensor, memory: Tensor, status: Tensor, u: Inputs, noise: AttitudeNoise
) -> StepEstimates:
    """Compute each step's estimate from a track's means, covariances and memory.

    The variance is about east, north and up. It includes the errors that no filtering averages
    away.
    """
    x, covariance = _mix_gyro_grades(x, covariance, u["time"], noise)
    state, means = model.split_state(x), RunningMeans.from_memory(memory)
    cos, sin = state.heading[..., 0].cos(), state.heading[..., 0].sin()
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    east = cos * cos * xx - 2 * cos * sin * xy + sin * sin * yy
    # A large gyro bias suggests that the other sensors are not calibrated either.
    squared_bias = state.bias.square().sum(-1, keepdim=True)
    tilt = noise.variance("tilt_floor") + noise.variance("tilt_bias") * squared_bias
    up = noise.variance("heading_floor") + noise.variance("heading_straying") * means.straying
    variances = [
        torch.stack([east, xx + yy - east], -1) + tilt,
        covariance[..., 2, 2:] + up * u["has_field"],
    ]
    return StepEstimates(
        model.quaternion_of(x), torch.cat(variances, -1), state.bias, state.gyro_scale, status
    )


def sample_estimates(
    steps: StepEstimates, log: PreprocessedLog, noise: AttitudeNoise
) -> list[Tensor]:
    """Return one log's quaternion, std, bias and status at each of its T samples.

    The gyro carries the latest step's estimate forward to each sample.
    """
    like, results = steps.quaternion, []
    for begin in range(0, len(log), _CHUNK_SAMPLES):
        latest, *increments = (
            torch.from_numpy(each[begin : begin + _CHUNK_SAMPLES]) for each in log.increments
        )
        delta_rotation, elapsed, added_variance, squared_rate = (
            each.to(like) for each in increments
        )
        latest = latest.to(like.device)
        quaternion, variance, bias, scale, status = (each.index_select(0, latest) for each in steps)
        # Half of the gyro's error acts before the turn, and half after it.
        half = SO3.exp(-bias * elapsed / 2 - scale * delta_rotation[:, 1:])
        quaternion = SO3.compose(SO3.compose(quaternion, half), SO3.compose(delta_rotation, half))
        variance = variance + added_variance + noise.variance("timing") * squared_rate
        results.append(
            (quaternion, variance.clamp_max(model.UNKNOWN_ANGLE_VARIANCE).sqrt(), bias, status)
        )
    return [torch.cat(parts) for parts in zip(*results, strict=True)]


def _mix_gyro_grades(
    x: Tensor, covariance: Tensor, time: Tensor, noise: AttitudeNoise
) -> tuple[Tensor, Tensor]:
    """Return the mean and the attitude's covariance, mixed over gyros of several grades.

    One gyro is calibrated and another is 5°/s off, and a bias about the vertical barely shows. But
    the axes of one gyro are alike, so those that do show tell its grade. The filter assumes the
    worst. A better grade is one more measurement, of the bias as zero, and so a whole bank of
    filters follows from this one. Nothing is fed back, so later evidence can undo a wrong choice.
    """
    worst = noise.variance("bias_start")
    best = torch.minimum(noise.variance("bias_least"), worst)
    position, probability = x.new_tensor(_GYRO_GRADES).T
    drift = noise.variance("bias_drift") * time
    prior = best * (worst / best) ** position + drift  # (..., grades)
    precision = (1 / prior - 1 / (worst + drift))[..., None, None]

    bias = model.split_state(x).bias[..., None, :, None]
    cross = covariance[..., None, :, model.BIAS]
    inverse, determinant = _invert(torch.eye(3).to(x) + precision * cross[..., model.BIAS, :])
    gain = cross @ (precision * inverse)
    distance = (precision * inverse * bias * bias.mT).sum((-1, -2))
    cost = distance + determinant.log() + 3 * prior.log()
    weights = (probability.log() - cost / 2).softmax(-1)[..., None]

    shifts = -(gain * bias.mT).sum(-1)
    shift = (weights * shifts).sum(-2)
    deviations = (shifts - shift[..., None, :])[..., :3, None]
    change = deviations * deviations.mT - gain[..., :3, :] @ cross[..., :3, :].mT
    attitude = covariance[..., :3, :3] + (weights[..., None] * change).sum(-3)
    return model.STATE.plus(x, shift), attitude


def _invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverse and determinant of symmetric 3 × 3 matrices. NaN raises no error."""
    adjugate = torch.linalg.cross(matrix.roll(-1, -2), matrix.roll(-2, -2))
    determinant = (adjugate[..., 0, :] * matrix[..., 0, :]).sum(-1)
    return adjugate / determinant[..., None, None], determinant
