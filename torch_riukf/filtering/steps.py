"""The filter and the smoother, each as one step for `scan`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._tensor import choose, matmul, matvec
from torch_riukf.filtering import status
from torch_riukf.filtering.admission import admit
from torch_riukf.filtering.belief import Belief, Estimate
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.correction import Innovation, move, select
from torch_riukf.filtering.joint import rounding_floor
from torch_riukf.filtering.shapes import Inputs
from torch_riukf.unscented.moments import transport_matrix
from torch_riukf.unscented.spread import Root, Spread


class Totals(NamedTuple):
    """What a run remembers of its steps when it keeps none of them."""

    log_likelihood: Tensor
    status: Tensor
    clean_steps: Tensor  # before the first trouble


class Carry(NamedTuple):
    mean: Tensor
    matrix: Tensor  # the covariance or its factor
    totals: Totals | None = None


class Sample(NamedTuple):
    y: Tensor | dict[str, Tensor]
    u: Inputs
    active: Tensor | None = None  # false past the end of a sequence


class Record(NamedTuple):
    mean: Tensor | None = None
    matrix: Tensor | None = None
    log_likelihood: Tensor | None = None
    status: Tensor | None = None
    innovation: Any = None


@dataclass(frozen=True)
class FilterStep:
    """Predict, correct, and record what `keep` asks for."""

    cell: RiUKFCell
    square_root: bool
    keep: str

    def __call__(self, carry: Carry, sample: Sample) -> tuple[Carry, Record]:
        before = Estimate(carry.mean, (Root if self.square_root else Spread)(carry.matrix))
        belief, innovation = self.cell(Belief._of(*before, None, None), sample.y, sample.u)
        after, bits = Estimate(belief.mean, belief._spread), belief.status
        if isinstance(innovation, Innovation):
            log_likelihood = innovation.log_likelihood
        else:
            silence = belief.mean.new_zeros(bits.shape)
            log_likelihood = sum([each.log_likelihood for each in innovation.values()], silence)
        if sample.active is not None:
            after, bits = select(sample.active, after, before), torch.where(sample.active, bits, 0)

        mean, matrix = after.mean, after.spread.matrix
        if carry.totals is not None:
            total, union, clean = carry.totals
            totals = Totals(total + log_likelihood, union | bits, clean + ((union | bits) == 0))
            return Carry(mean, matrix, totals), Record()
        kept = None if self.keep == "means" else matrix
        extra = innovation if self.keep == "all" else None
        return Carry(mean, matrix), Record(mean, kept, log_likelihood, bits, extra)


class Filtered(NamedTuple):
    """The filtered belief of a step, and what takes it to the next one."""

    mean: Tensor
    matrix: Tensor
    u: Inputs
    goes_on: Tensor  # false from the last step of a sequence


@dataclass(frozen=True)
class SmootherStep:
    """One step back of the Rauch–Tung–Striebel smoother.

    It repeats the filter's prediction and so stores nothing of it. With G = C (P⁻)⁻¹:
    xˢ = x ⊕ G (xˢ₊ ⊖ x⁻) and Pˢ = (P − G P⁻ Gᵀ) + G Pˢ₊ Gᵀ, two sums of squares.
    """

    cell: RiUKFCell
    square_root: bool

    def __call__(self, carry: Carry, filtered: Filtered) -> tuple[Carry, Record]:
        form = Root if self.square_root else Spread
        later, now = (
            Estimate(carry.mean, form(carry.matrix)),
            Estimate(filtered.mean, form(filtered.matrix)),
        )
        space = self.cell.process._space(now.mean, "the belief's mean")
        clear = torch.zeros_like(filtered.goes_on, dtype=status.STATUS_DTYPE)
        step = admit(space, now, clear, filtered.u)
        target = later if step.sound is None else select(step.sound, later, step.estimate)

        joint = self.cell._predicted(step)
        floor = rounding_floor(space.resolution(joint.mean.detach()))
        gain, factor, remainder, _ = joint.condition(floor)
        shift = matvec(gain, space.minus(target.mean, joint.mean))
        if not space.flat:
            gain = matmul(gain, transport_matrix(space, target.mean, joint.mean))
        smoothed = move(space, step.estimate.mean, shift, remainder + target.spread.mapped(gain))

        # Where the filter skipped a prediction for its bad input, the state did not move.
        bits = status.mark(clear, [(status.INDEFINITE, factor.indefinite)])
        belief = step._replace(given=later).release(smoothed, bits)
        mean, spread = select(filtered.goes_on, Estimate(belief.mean, belief._spread), now)
        bits = choose(
            filtered.goes_on if step.sound is None else filtered.goes_on & step.sound,
            belief.status,
            clear,
        )
        return Carry(mean, spread.matrix), Record(mean, spread.matrix, status=bits)
