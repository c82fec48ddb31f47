"""The correction by one measurement: steps 2 and 3 of Algorithms 1 and 2."""

from functools import partial

import torch
from torch import Tensor

from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.estimate import Estimate, move_estimate, select_estimate
from torch_riukf.filtering.algorithm.gating import apply_gate, inflate_covariance, student_t_update
from torch_riukf.filtering.algorithm.iterated_update import relinearize
from torch_riukf.filtering.algorithm.joint import Joint, propagate
from torch_riukf.filtering.innovation import Innovation, make_innovation, masked_residual
from torch_riukf.filtering.safeguards.diagnostics import correction_flags
from torch_riukf.filtering.safeguards.rounding import measurement_variance_floor
from torch_riukf.filtering.specs import SensorSpec
from torch_riukf.filtering.validation.inputs import Inputs


def correct(
    sensor: SensorSpec, prior: Estimate, y: Tensor, u: Inputs, predicted: Joint | None = None
) -> tuple[Estimate, Innovation, status.StatusFlags]:
    """Correct `prior` with the measurement `y`. Return the posterior, innovation and status flags.

    NaN in `y` means "not measured". If the `predicted` joint is given, its sigma points are reused
    where the sensor allows that.
    """
    model = sensor.model
    joint = propagate(model, prior, u, predicted)  # ŷ, P_yy and P_xy
    residual, measured = masked_residual(model.target, y, joint.mean)  # y ⊖ ŷ
    floor = partial(measurement_variance_floor, model, prior, joint.mean)
    conditional = joint.masked(measured).condition(floor)  # K = P_xy P_yy⁻¹
    gate = apply_gate(residual, measured, conditional, sensor.gate)
    step, covariance = gate.step, conditional.covariance  # δ = K (y ⊖ ŷ), and P − K P_yy Kᵀ
    if predicted is not None and model.is_plain_additive:
        covariance += predicted.noise  # the reused sigma points do not include Q
    for _ in range(sensor.iterations - 1):
        step, covariance = relinearize(model, prior, y, u, step, covariance)
    if sensor.tails is not None:
        step, covariance = student_t_update(gate, sensor.tails, step, covariance, prior.covariance)
    posterior = move_estimate(model.source, prior.mean, step, covariance)  # x ⊕ δ, and T P Tᵀ

    # The selection by `has_measurement` comes last, so that a back end can skip all the work above.
    has_measurement = measured.any(-1)
    fallback = prior
    if sensor.recovery is not None:
        inflated = inflate_covariance(prior, joint, measured, floor, sensor.recovery)
        fallback = select_estimate(gate.rejected & gate.nis.isfinite(), inflated, prior)
    posterior = select_estimate(gate.accepted, posterior, fallback)
    posterior = select_estimate(has_measurement, posterior, prior)
    innovation = make_innovation(
        joint.mean,
        residual,
        joint.covariance() if sensor.reports_covariance else None,
        gate.nis,
        torch.where(has_measurement, gate.log_likelihood, 0),
        torch.where(has_measurement, gate.rejected, False),
        measured,
    )
    flags = correction_flags(model, y, has_measurement, joint, conditional, gate)
    return posterior, innovation, flags
