"""The prediction: step 1 of Algorithms 1 and 2."""

from torch_riukf.filtering.algorithm.estimate import Estimate
from torch_riukf.filtering.algorithm.joint import Joint, propagate
from torch_riukf.filtering.safeguards.diagnostics import prediction_flags
from torch_riukf.filtering.specs import ModelSpec
from torch_riukf.filtering.validation.inputs import Inputs


def predict(process: ModelSpec, estimate: Estimate, u: Inputs) -> tuple[Estimate, Joint]:
    """Predict the estimate one step ahead.

    Also returns the joint of the old and the new state, which holds the status flags.
    """
    joint = propagate(process, estimate, u)
    predicted = Estimate(joint.mean, joint.covariance().compact())  # x⁻, and P⁻ = Σ wᵢ dᵢdᵢᵀ + Q
    flags = prediction_flags(
        joint.flags, process.source, estimate, predicted, joint.weights.amplification
    )
    return predicted, joint._replace(flags=flags)
