"""Standard errors from the curvature of the log-likelihood.

The curvature comes from differences of gradients. Those run in kernels, and work on the manifolds
that have no second derivatives.
"""

import math
import warnings

import torch
from torch import Tensor

from torch_riukf.learning.fitting.problem import Problem


def standard_errors(problem: Problem) -> Tensor:
    """Compute the standard error of each entry of the parameter vector, at its present values.

    It is infinite for an entry that the data do not determine, and 0 for one that is frozen.
    """
    vector, batches = problem.vector, problem.data.sample()[0]
    free, centre = vector.trainable().nonzero()[:, 0], vector.read()
    precision = max(torch.finfo(each.dtype).eps for each in vector.parameters)

    def slope(place: Tensor, step: float) -> Tensor:
        """Differentiate the gradient of the summed loss along one entry."""
        gradients = []
        for offset in (step, -step):
            vector.write(centre.index_put((place,), centre[place] + offset))
            loss, gradient = problem.evaluate(batches, one_step=True)
            gradients.append(gradient[free] if math.isfinite(loss) else gradient[free] * math.nan)
        return (gradients[0] - gradients[1]) / (2 * step)

    try:
        rows = []
        for k, place in enumerate(free):
            step = precision ** (1 / 3) * (abs(float(centre[place])) or 1.0)
            row = slope(place, step)
            # A small part of the standard error is the right step, whatever the entry's unit.
            better = precision ** (1 / 8) / math.sqrt(row[k]) if row[k] > 0 else step
            rows.append(
                slope(place, min(better, 1e3 * step)) if not 0.1 < better / step < 10 else row
            )
    finally:
        vector.write(centre)
    hessian = torch.stack(rows)
    errors = _root_of_inverse_diagonal((hessian + hessian.T) / 2, precision)
    return torch.zeros_like(centre).index_put((free,), errors)


def _root_of_inverse_diagonal(hessian: Tensor, precision: float) -> Tensor:
    """Invert a curvature whose entries differ in their units, and that may be singular."""
    if not hessian.isfinite().all():
        raise ValueError("the likelihood is not finite next to the fitted parameters")
    size = hessian.diagonal().abs().sqrt()
    scale = (1 / size).where(size > 0, 0)
    values, vectors = torch.linalg.eigh(hessian * scale[:, None] * scale)
    if values.min() < -0.01:
        warnings.warn(
            "the parameters are not at a maximum of the likelihood, so their standard errors are "
            "only rough",
            stacklevel=4,
        )
    is_flat = values < precision ** (1 / 3)
    errors = (vectors[:, ~is_flat].square() / values[~is_flat]).sum(-1).sqrt() * scale
    return errors.where(vectors[:, is_flat].square().sum(-1) < 1e-4, math.inf)
