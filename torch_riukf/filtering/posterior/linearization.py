"""A model as a linear one, in the tangent coordinates along a smoothed track.

With the state xₖ = x̄ₖ ⊕ δₖ, the process becomes δₖ = Aₖ δₖ₋₁ + bₖ + w, and a sensor becomes
y ⊖ ȳₖ = Hₖ δₖ + v. Each slope is the best linear fit over the smoothed belief, and what that fit
misses joins the noise (García-Fernández, Svensson and Särkkä, 2017).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.products import matmul, matvec
from torch_riukf._core.tensor import choose, eye
from torch_riukf._core.tree import map_tensors
from torch_riukf.filtering.algorithm.estimate import Estimate
from torch_riukf.filtering.algorithm.iterated_update import linear_fit
from torch_riukf.filtering.algorithm.joint import Joint, propagate
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.innovation import masked_residual
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.filtering.safeguards.nonfinite import guard_estimate, mask_invalid
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.steps import FilterState, Sample, prepare_inputs
from torch_riukf.manifolds import Euclidean
from torch_riukf.unscented.covariance_forms import SqrtCovariance
from torch_riukf.unscented.moments import transport_matrix


class LinearMap(NamedTuple):
    """One step of the linear process, or one linear sensor."""

    slope: Tensor  # A or H
    residual: Tensor  # b, or y ⊖ ȳ with NaN where nothing was measured
    noise: Tensor


def identity_map(like: Tensor) -> LinearMap:
    """Return the step that changes nothing, for filters whose covariances are `like`."""
    zeros = torch.zeros_like(like)
    return LinearMap(zeros + eye(like.shape[-1], like), zeros[..., 0], zeros)


@dataclass(frozen=True)
class LinearizationStep:
    """Linearises the process and then each sensor. Its carry is the smoothed state before."""

    system: SystemSpec

    @property
    def has_large_matrices(self) -> bool:
        return self.system.has_large_matrices

    def __call__(
        self, before: FilterState, given: tuple[FilterState, Sample]
    ) -> tuple[FilterState, list[LinearMap]]:
        (after, sample), system, space = given, self.system, self.system.space
        inputs = prepare_inputs(system, before, sample.u)
        is_valid = inputs.is_valid if sample.active is None else inputs.is_valid & sample.active
        old, new = (guard_estimate(space, s.estimate(system), is_valid) for s in (before, after))
        is_valid, old_estimate, estimate = old.is_valid & new.is_valid, old.estimate, new.estimate

        joint = propagate(system.process, old_estimate, inputs.u)
        slope, noise = self._fit(joint, old_estimate)
        if not space.flat:
            transport = transport_matrix(space, joint.mean, estimate.mean)
            slope, noise = matmul(transport, slope), noise.mapped(transport)
        process = LinearMap(slope, space.minus(joint.mean, estimate.mean), noise.dense())
        maps = [map_tensors(partial(choose, is_valid), process, identity_map(after.matrix))]
        for name, sensor in system.sensors.items():
            joint, y = (
                propagate(sensor.model, estimate, inputs.u),
                mask_invalid(sample.ys[name], is_valid),
            )
            residual, measured = masked_residual(sensor.model.target, y, joint.mean)
            slope, noise = self._fit(joint.masked(measured), estimate)
            maps.append(LinearMap(slope, residual.where(measured, torch.nan), noise.dense()))
        return after, maps

    def _fit(self, joint: Joint, estimate: Estimate) -> tuple[Tensor, Any]:
        slope, misfit = linear_fit(joint, self.system.space, estimate.mean)
        return slope, misfit + joint.noise


def linear_cell(system: SystemSpec) -> RiUKFCell:
    """Build the cell that filters δ. It reads the `LinearMap`s from `as_inputs`."""
    process = Process(Euclidean(system.space.dim), _move, partial(_noise, 0))
    sensors = {
        str(k): Sensor(
            Euclidean(each.model.target.dim),
            partial(_apply, k),
            partial(_noise, k),
            gate=each.gate,
            tails=each.tails,
            recovery=each.recovery,
        )
        for k, each in enumerate(system.sensors.values(), 1)
    }
    return RiUKFCell(process, sensors, square_root=system.form is SqrtCovariance)


def as_inputs(maps: list[LinearMap]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Return the `ys` and the `us` for `linear_cell`."""
    us = {"shift": maps[0].residual}
    for k, each in enumerate(maps):
        us |= {f"slope {k}": each.slope, f"noise {k}": each.noise}
    return {str(k): each.residual for k, each in enumerate(maps) if k}, us


def _apply(k: int, x: Tensor, u: dict[str, Tensor]) -> Tensor:
    return matvec(u[f"slope {k}"], x)


def _move(x: Tensor, u: dict[str, Tensor]) -> Tensor:
    return _apply(0, x, u) + u["shift"]


def _noise(k: int, x: Tensor, u: dict[str, Tensor]) -> Tensor:
    return u[f"noise {k}"]
