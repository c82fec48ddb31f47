"""Random models on `fused` beside torch itself, forward and backward.

    python -m tests.backends.fuzz [COUNT [FIRST_SEED]]

What counts as rounding is measured: torch runs each model several times more, with every inexact
operation disturbed by a few units in the last place, and the kernel must lie within that spread.
"""

import inspect
import itertools
import logging
import math
import os
import random
import sys
import tempfile
from typing import NamedTuple

import torch

from tests.backends.program import catalogue
from torch_riukf._core.hints import user_call
from torch_riukf.backends import Cache, fused
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.trace.staleness import StepCheck

FILTERS, MODELS_IN_A_KERNEL, DISTURBED_RUNS = 12, 10, 8
KINDS = dict.fromkeys("abc", "float") | dict.fromkeys("ij", "whole") | dict.fromkeys("mn", "bool")
KINDS |= {"k": "index", "w": "weight"}
INPUTS = ["float", "float", "float", "whole", "whole", "index", "bool", "weight"]


def kind_of(tensor):
    return (
        "float" if tensor.is_floating_point() else "bool" if tensor.dtype == torch.bool else "whole"
    )


def letters_of(operation):
    return [name for name in inspect.signature(operation).parameters if name in KINDS]


def draw_inputs(generator, dtype, special):
    """Ordinary values, among which about half of the filters get `special` ones."""
    info, shape = torch.finfo(dtype), (FILTERS, 5, 6)
    floats = [0.0, 1.0, 2.0, 0.5, math.inf, math.nan, info.max, info.tiny, info.tiny / 8, 1e20]
    floats += [1e-20, 1 + info.eps, 30.0, 100.0, 800.0, 1e9]
    stamps = [0, 1, -1, 2**31, 2**53 + 1, 2**63 - 1, 1_700_000_000_010_000_000, 10**12 + 7]

    def some(ordinary, values, share):
        values = torch.tensor(values, dtype=ordinary.dtype)
        values = values[torch.randint(len(values), shape, generator=generator)]
        shares = share * special * (torch.arange(FILTERS) / FILTERS).pow(3)[:, None, None]
        return torch.where(torch.rand(shape, generator=generator) < shares, values, ordinary)

    def signs():
        return 2 * torch.randint(2, shape, generator=generator) - 1

    def normal():
        return torch.randn(shape, generator=generator, dtype=dtype)

    def whole(low, high):
        return torch.randint(low, high, shape, generator=generator)

    return [
        *[some(normal(), floats, 1.0) * signs() for _ in range(3)],
        *[some(whole(1, 50), stamps, 0.5) * signs() for _ in range(2)],
        some(whole(0, 5), [-1, -7, 5, 6, 7, 2**40], 0.1),
        normal() > 0,
        normal()[0, :3].repeat(2, 1) + torch.eye(6, dtype=dtype),
    ]


class Model(NamedTuple):
    """Each step names an operation, and the earlier values that it takes."""

    seed: int
    steps: list[tuple[str, list[int]]]

    def __call__(self, *inputs, disturb=None):
        """The values that no later step takes, and which filters meet a documented exception."""
        values, has_zeros = list(inputs), False
        excused = without_gradient = inputs[6][:, 0, 0] & False
        for name, places in self.steps:
            arguments = [values[place] for place in places]
            if disturb is not None:
                has_zeros |= name in catalogue.WITH_ZEROS
                excused = excused | _is_excused(name, arguments, has_zeros)
                # At NaN, torch's own vector and scalar code differ in the gradient.
                for each in arguments:
                    without_gradient = without_gradient | each.isnan().flatten(-2).any(-1)
            is_inexact = disturb and name not in catalogue.EXACT | catalogue.WITH_ZEROS
            given = [disturb(each, is_inexact) for each in arguments] if disturb else arguments
            unchecked = catalogue.UNCHECKED.get(name) if disturb else None
            result = (unchecked or catalogue.OPERATIONS[name])(*given)
            if disturb and name == "matrix_exp" and result.requires_grad:
                _keep_gradient_small(given[0], result)
            if disturb and name in catalogue.COMPOSED:
                # Their parts may cancel, which leaves the rounding error of the parts.
                result = result + (disturb(arguments[0]) - arguments[0]).detach().nan_to_num(
                    0, 0, 0
                )
            if disturb and name in ("pow", "power", "2 ** a", "exp2"):
                # They go by way of a logarithm, whose rounding they magnify.
                size = result.detach().abs().log().nan_to_num(0, 0, 0)
                result = result * (disturb(size) - size).exp()
            values.append(disturb(result) if is_inexact else result)
        taken = {place for _, places in self.steps for place in places}
        results = [v for p, v in enumerate(values) if p >= len(inputs) and p not in taken]
        # The last result is always a float, and so can show a fault.
        return [*results, inputs[0].detach().nan_to_num()], torch.stack(
            [excused, excused | without_gradient]
        )


def random_model(seed, inputs):
    """A model that runs without an error on the given inputs."""
    rng, names = random.Random(seed), list(catalogue.OPERATIONS)
    values, kinds, steps = list(inputs), list(INPUTS), []
    # Successive seeds begin with each operation in turn, so that even a short run meets all.
    wanted = [names[(3 * seed + k) % len(names)] for k in range(3)]
    wanted += rng.choices([*names, *["looped"] * 20, *["unrolled"] * 10], k=rng.randint(0, 4))
    for name in rng.sample(wanted, len(wanted)):
        operation, places = catalogue.OPERATIONS[name], []
        for letter in letters_of(operation):
            options = [place for place, kind in enumerate(kinds) if kind == KINDS[letter]]
            places += rng.choices(options, [3**k for k in range(len(options))])
        try:
            values.append(operation(*[values[place] for place in places]))
        except (RuntimeError, IndexError):
            continue
        steps.append((name, places))
        kinds.append(kind_of(values[-1]))
    return Model(seed, steps)


def _keep_gradient_small(argument, result):
    """Through `matrix_exp`, torch's own gradient loses a digit for each digit of its size."""
    scales = []

    def shrink(gradient):
        scales.append(gradient.abs().nan_to_num(1, 1, 1).amax((1, 2), keepdim=True).clamp_min(1))
        return gradient / scales[-1]

    result.register_hook(shrink)
    argument.register_hook(lambda gradient: gradient * scales[-1])


def _is_excused(name, arguments, has_zeros):
    rows = [a.detach().flatten(1).abs() for a in arguments if a.is_floating_point() and a.ndim == 3]
    if not rows:
        return False
    sizes, info = torch.cat(rows, 1), torch.finfo(rows[0].dtype)
    finite = sizes.isfinite()
    extreme = (finite & (sizes > info.max**0.15)) | ((sizes > 0) & (sizes < info.tiny**0.15))
    if name in ("signbit", "copysign"):
        return rows[-1].isnan().any(1)  # a NaN has no sign to speak of
    if name in ("fmod", "remainder", "floor_divide"):
        return ((rows[0] / rows[1]).isinf() & rows[0].isfinite() & (rows[1] > 0)).any(
            1
        )  # torch errs
    if name.startswith("gelu"):
        return (extreme | sizes.isinf()).any(1)  # torch's own kernels disagree at infinity
    if name in catalogue.PERIODIC:
        return (finite & (sizes > 0.1 / info.eps)).any(1)
    if name in catalogue.SOLVERS or (has_zeros and name not in catalogue.EXACT):
        # A solver's matrix is singular to rounding long before it overflows.
        return (extreme | ~(sizes < 1e15)).any(1)
    return extreme.any(1) if name in catalogue.COMPOSED else False


def disturbance(generator, units):
    def disturb(tensor, in_value=True):
        if not tensor.is_floating_point():
            return tensor
        info = torch.finfo(tensor.dtype)

        def factor():
            noise = 2 * torch.rand(tensor.shape, generator=generator, dtype=tensor.dtype) - 1
            return 1 + units * info.eps * noise

        flipped = (
            (tensor == 0) & (torch.rand(tensor.shape, generator=generator) < 0.5) & (units > 0)
        )
        moved = tensor.detach().neg().where(flipped, tensor.detach() * factor())
        return _Replaced.apply(tensor, moved if in_value else tensor.detach(), factor())

    return disturb


class _Replaced(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, moved, factor):
        ctx.factor = factor
        return moved.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.factor, None, None


def leaves(inputs):
    return [t.clone().requires_grad_() if t.is_floating_point() else t for t in inputs]


def gradients(results, sources):
    ends = [result for result in results if result.requires_grad]
    seeds = [torch.linspace(-1, 2, 30, dtype=e.dtype).reshape(5, 6).expand_as(e) for e in ends]
    found = torch.autograd.grad(ends, sources, seeds, allow_unused=True) if ends else [None] * 4
    return [torch.zeros_like(s) if g is None else g for g, s in zip(found, sources, strict=True)]


def on_kernel(models, datasets):
    """For each dataset, the results and gradients of every model."""
    weights = torch.stack([inputs[-1] for inputs in datasets[0]]).requires_grad_()

    def step(carry, samples):
        # One large input for all models is much quicker to compile than many small ones.
        shares = zip(*[tensor.unbind(1) for tensor in samples], weights.unbind(), strict=True)
        return carry, [
            user_call(model, *share)[0] for model, share in zip(models, shares, strict=True)
        ]

    answers, plan = [], None
    for dataset in datasets:
        samples = leaves(
            [torch.stack(column, 1)[None] for column in zip(*dataset, strict=True)][:-1]
        )
        carry = weights.new_zeros(FILTERS)
        problem = Problem(step, carry, samples, 1, (FILTERS,))
        # The first dataset has ordinary values, for which torch raises no error.
        plan = plan or fused.prepare(StepCheck(problem, Cache()))
        outputs = fused.run(problem, plan)[1]
        groups = [[result[0] for result in results] for results in outputs]
        *floats, shared = gradients(list(itertools.chain(*groups)), [*samples[:3], weights])
        answers.append(
            [
                [*results, *[g[0, :, k] for g in floats], shared[k]]
                for k, results in enumerate(groups)
            ]
        )
    return answers


def raises(model, inputs):
    try:
        model(*inputs)
    except (RuntimeError, IndexError):
        return True
    return False


def differences(model, inputs, ours):
    """What the kernel's answers for one model have that torch's do not."""

    def rows(which):
        return [*[tensor[which] for tensor in inputs[:-1]], inputs[-1]]

    faulty = torch.zeros(FILTERS, dtype=torch.bool)
    if raises(model, inputs):
        faulty = torch.tensor([raises(model, rows(slice(k, k + 1))) for k in range(FILTERS)])
    flagged = ours[-5].isnan().flatten(1).all(1)
    has_solver = any(name in catalogue.SOLVERS for name, _ in model.steps)
    is_ordinary = torch.stack(inputs[:3]).abs().flatten(2).amax((0, 2)) < 1e3
    if (faulty & ~flagged & (is_ordinary | (not has_solver))).any():
        return ["torch raises an error, and the kernel flags nothing"]

    generator, runs, excused, found = torch.Generator().manual_seed(model.seed), [], False, []
    ours = [*[answer.detach()[~faulty] for answer in ours[:-1]], ours[-1]]
    for units in [0] + [8] * DISTURBED_RUNS if not faulty.all() else []:
        given = leaves(rows(~faulty))
        try:
            results, excused_now = model(*given, disturb=disturbance(generator, units))
        except RuntimeError:  # rounding decides whether a matrix is regular, or a divisor 0
            continue
        runs.append(
            [*map(torch.Tensor.detach, results), *gradients(results, [*given[:3], given[-1]])]
        )
        excused = excused | excused_now
        is_exact = all(name in catalogue.EXACT for name, _ in model.steps)
        found = list(_mismatches(ours, runs, excused, faulty.any(), given, 0 if is_exact else 4))
        if not found:
            break
    return found


def _mismatches(ours, runs, excused, has_faults, inputs, units):
    count = len(ours) - 4
    for place, (answer, *theirs) in enumerate(zip(ours, *runs, strict=True)):
        is_weight = place == len(ours) - 1
        if is_weight and (has_faults or excused.any()):
            continue
        wrong = _is_wrong(answer, theirs[0], torch.stack(theirs), place >= count, units)
        wrong = wrong if is_weight else wrong & ~excused[int(place >= count), :, None, None]
        if wrong.any():
            at = tuple(wrong.nonzero()[0].tolist())
            given = [] if is_weight else [tensor[at].item() for tensor in inputs[:-1]]
            name = f"gradient {place - count}" if place >= count else f"result {place}"
            actual, expected = answer[at].item(), theirs[0][at].item()
            yield f"{name} at {at} is {actual}, not {expected}; inputs {given}"


def _is_wrong(ours, theirs, disturbed, is_gradient, units):
    same = (disturbed == theirs) | ((disturbed != disturbed) & (theirs != theirs))
    equal = (ours == theirs) | ((ours != ours) & (theirs != theirs))
    if not theirs.is_floating_point():
        return ~equal & same.all(0)
    info = torch.finfo(theirs.dtype)
    spread = (disturbed - theirs).abs().where(~same, 0).amax(0).nan_to_num(math.inf, math.inf)
    slack = 16 * spread + units * (4 * info.tiny + info.eps * theirs.abs().nan_to_num(0, 0, 0))
    if is_gradient:
        # A backward pass skips what is known to be zero, where torch may multiply it by infinity.
        sizes = theirs.abs().nan_to_num(math.inf, math.inf).amax((-2, -1), keepdim=True)
        slack = slack + 64 * info.eps * (1 + sizes)
    return ~equal & ~((ours - theirs).abs() <= slack) & slack.isfinite()


def check(seeds):
    """The differences from torch of the models with these seeds, which share one kernel."""
    dtype = (torch.float64, torch.float32)[seeds[0] // MODELS_IN_A_KERNEL % 2]
    datasets = [
        [draw_inputs(torch.Generator().manual_seed(seed), dtype, special) for seed in seeds]
        for special in (0, 1)
    ]
    models = list(map(random_model, seeds, datasets[0]))
    for dataset, answers in zip(datasets, on_kernel(models, datasets), strict=True):
        for model, inputs, ours in zip(models, dataset, answers, strict=True):
            for difference in differences(model, inputs, ours):
                yield f"seed {model.seed}, {dtype}, {model.steps}: {difference}"


def main(count=5000, first=0):
    logging.getLogger("torch_riukf").setLevel(logging.ERROR)
    found = 0
    for start in range(first, first + count, MODELS_IN_A_KERNEL):
        with tempfile.TemporaryDirectory() as os.environ["RIUKF_CACHE"]:
            for difference in check(range(start, start + MODELS_IN_A_KERNEL)):
                found += 1
                print(difference, flush=True)
        if (start - first) % 250 == 240:
            print(f"{start + MODELS_IN_A_KERNEL - first} models, {found} differences", flush=True)
    print(f"{count} models, {found} differences")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
