"""The operations that random models are made of. Each takes and gives tensors `(..., 5, 6)`.

An operation's arguments are named by kind: a, b and c are floats, i and j whole numbers of any
size, k an index that is mostly in range, m and n booleans, and w a shared weight `(6, 6)`.
"""

import math

import torch
import torch.nn.functional as F

from torch_riukf._core.hints import looped, unrolled


def unary(names):
    return {name: lambda a, name=name: getattr(torch, name)(a) for name in names.split()}


def binary(names):
    return {name: lambda a, b, name=name: getattr(torch, name)(a, b) for name in names.split()}


def activations(names):
    return {name: lambda a, name=name: getattr(F, name)(a) for name in names.split()}


def wide(tensor, dim=-1):
    """The result of a reduction, back in the common shape."""
    tensor = tensor.unsqueeze(dim)
    return tensor.expand(*tensor.shape[:-2], 5, 6)


def square(a):
    return a[..., :3, :3]


def regular(a):
    return square(a) + 4 * torch.eye(3, dtype=a.dtype)


def definite(a):
    return square(a) @ square(a).mT + torch.eye(3, dtype=a.dtype)


def tiled(matrix):
    return matrix.repeat(*[1] * (matrix.ndim - 2), 2, 2)[..., :5, :]


def filled(a, b):
    out = torch.empty_like(a)
    out[..., ::2], out[..., 1::2] = a[..., :3], 1.5
    out[..., 1, :].copy_(b[..., 2, :])
    out[..., [0, 3]] = b[..., 4:]
    out[..., 4, 1:3].fill_(-2.0)
    return out


def assigned(a, b, k):
    out = a.clone()
    out[torch.arange(len(a))[:, None], k[:, 0, :1] - 1, 2] = b[:, 0, :1]
    return out


def put(a, b):
    index = [None, None, torch.tensor([1, 4])]
    return torch.ops.aten._index_put_impl_(a.clone(), index, b[..., :2], True)


def masked(a, m):
    out = a.clone()
    out[m] = 0.25
    return out


def added_rows(a, b):
    index = torch.tensor([4, 0, 0, 2])
    return a.index_add(-1, index, b[..., :4], alpha=2)


# These give exactly torch's bits.
EXACT = {
    **unary("neg abs sign sgn floor ceil trunc round relu frac nan_to_num clone"),
    **unary("isnan isinf isposinf isneginf isfinite signbit logical_not"),
    **binary("eq ne lt le gt ge copysign fmod remainder logical_and logical_or logical_xor"),
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "div": lambda a, b: a / b,
    "0 - a": lambda a: 0 - a,
    "a + 0": lambda a: a + 0,
    "zeros / a": lambda a: torch.zeros_like(a) / a,
    "zeros / 0": lambda a: a + torch.zeros_like(a) / 0,
    "a % 2.5": lambda a: a % 2.5,
    "a // 0": lambda a: a.detach() // 0,
    "where": lambda m, a, b: torch.where(m, a, b),
    "masked_fill": lambda a, m: a.masked_fill(m, -math.inf),
    "masked": masked,
    "filled": filled,
    "to long": lambda a: a.clamp(-1e18, 1e18).nan_to_num().long(),
    "to bool": lambda a: a.bool(),
    "through float32": lambda a: a.detach().float().to(a.dtype),
    "from whole": lambda i, a: i.to(a.dtype),
    "from bool": lambda m, a: m.to(a.dtype),
    "detach": lambda a: a.detach(),
    "looped": lambda a: looped(a, 1),
    "looped whole": lambda a: looped(a, 0),
    "looped index": lambda i: looped(i, 1),
    "unrolled": lambda a: unrolled(a),
    "flip": lambda a: a.flip(-2),
    "roll": lambda a: a.roll(2, -1),
    "pick": lambda a: a[..., [4, 0, 0, 2, 5, 5]],
    "cat": lambda a, b: torch.cat([a[..., 4:], b[..., :4]], -1),
    "stack": lambda a: torch.stack(a.unbind(-2)[::-1], -2),
    "one row": lambda a: wide(a[..., 2, :], -2),
    "one column": lambda a: wide(a[..., 3]),
    "pad": lambda a: F.pad(a, (2, -2), value=3.0),
    "reshape": lambda a: a.mT.reshape(a.shape),
    "select_scatter": lambda a, b: a.select_scatter(b[..., 0], -1, 2),
    "slice_scatter": lambda a, b: a.slice_scatter(b[..., :2], -1, 1, 3),
    "diagonal_scatter": lambda a, b: a.diagonal_scatter(b[..., 0], 0, -2, -1),
    "gather": lambda a, k: a.gather(-1, k),
    "gather whole": lambda i, k: i.gather(-1, k),
    "table": lambda w, k: w[k[..., 0] - 2],
    "table of whole": lambda k: torch.tensor([3, 1, 4, 1, 5, 9])[k],
    "embedding": lambda w, k: F.embedding(k[..., 0], w),
    "put": put,
    "index_select": lambda w, k: w.index_select(0, k[..., 0].flatten()).reshape(k.shape),
    "scatter": lambda a, b, k: a.scatter(-1, k[..., :1], b[..., :1]),
    "scatter value": lambda a, k: a.scatter(-1, k[..., :2], 7.0),
    "assigned": assigned,
    "diagonal": lambda a: wide(a.diagonal(0, -2, -1)),
    "extremes": lambda a, w: a.where(a > w.min(), w.max()),
    "argmax": lambda a: wide(a.argmax(-1)),
    "argmin": lambda a: wide(a.argmin(-2), -2),
    "max": lambda a: wide(a.max(-1).values),
    "min": lambda a: wide(a.min(-1).indices),
    "sort": lambda a: a.sort(stable=True).values,
    "argsort": lambda a: a.sort(dim=-2, descending=True, stable=True).indices,
    "searchsorted": lambda a: torch.searchsorted(a.new_tensor([-1, 0, 0, 2]), a.contiguous()),
    "any": lambda m: wide(m.any(-1)),
    "all": lambda m: wide(m.all(-2), -2),
    "logic": lambda m, n: (m & ~n) | (m ^ n.roll(1, -1)),
    "bool sum": lambda m, n: (m + n).sum(-1, keepdim=True) * (m * n),
    "whole sum": lambda i, j: i + j - 3 * j.flip(-1),
    "whole product": lambda i, j: i * j * -7,
    "whole remainder": lambda i, j: i % j,
    "whole fmod": lambda i, j: torch.fmod(i, j),
    "whole floor": lambda i, j: i // j,
    "whole trunc": lambda i, j: torch.div(i, j.where(j != -1, 2), rounding_mode="trunc"),
    "stamps": lambda i: i % 10_000_000 == 0,
    "seconds": lambda i: i // 1_000_000_007,
    "whole power": lambda i, k: i**3 + (i % 7) ** k.abs(),
    "whole bits": lambda i, j: (i & j) | (~i ^ 5),
    "whole order": lambda i, j: torch.maximum(i, j).clamp(-9, 2**60) - i.abs() + j.sign(),
    "whole compare": lambda i, j: (i < j) | (i == j + 1),
    "whole against float": lambda i, a: i > a,
    "whole totals": lambda i: i.cumsum(-1) + wide(i.sum(-2), -2) + wide(i.prod(-1)),
    "whole matmul": lambda i, j: i @ j.mT[..., [0, 1, 2, 3, 4, 0]],
    "int32": lambda i, j: (i.int() * j.int() // 3).long(),
}

# These are within a few units of the last place, for all arguments.
ROUNDED = {
    **unary("exp exp2 expm1 log log2 log10 log1p sqrt rsqrt reciprocal square deg2rad"),
    **unary("sinh cosh tanh asin acos atan asinh acosh atanh erf sigmoid"),
    **binary("mul atan2 hypot maximum minimum fmax fmin pow"),
    **activations("softshrink hardshrink hardtanh relu6 leaky_relu softsign hardsigmoid"),
    "threshold": lambda a: F.threshold(a, 0.5, -1.0),
    "floor_divide": lambda a, b: a.detach() // b.detach(),
    "trunc divide": lambda a, b: torch.div(a, b, rounding_mode="trunc"),
    "cube": lambda a: a**3,
    "root": lambda a: a**0.5,
    "power": lambda a: a**-1.7,
    "2 ** a": lambda a: 2**a,
    "scaled": lambda a: -2.5 * a,
    "a / 3": lambda a: a / 3,
    "clamp": lambda a: a.clamp(-0.3, 0.4),
    "clamp by": lambda a, b, c: a.clamp(b, c),
    "clamp min": lambda a, b: a.clamp_min(b),
    "clamp max": lambda a: a.clamp_max(1),
    "in place": lambda a, b: a.clone().mul_(b.detach()).clamp_(-2, 2),
    "amax": lambda a: wide(a.amax(-1)),
    "amin": lambda a: wide(a.amin(-2), -2),
    "topk": lambda a: a.detach().topk(3).values.repeat_interleave(2, -1),
    "whole quotient": lambda i, j, a: i.to(a.dtype) / j,
}

# These also round their parts, so their parts must not overflow or underflow.
COMPOSED = {
    **activations("gelu silu elu selu celu softplus mish logsigmoid hardswish tanhshrink"),
    **binary("logaddexp"),
    "gelu tanh": lambda a: F.gelu(a, approximate="tanh"),
    "add scaled": lambda a, b: torch.add(a, b, alpha=-0.3),
    "rsub": lambda a, b: torch.rsub(a, b, alpha=2),
    "addcmul": lambda a, b, c: torch.addcmul(a, b, c, value=0.5),
    "addcdiv": lambda a, b, c: torch.addcdiv(a, b, c),
    "lerp": lambda a, b, c: torch.lerp(a, b, c),
    "sum": lambda a: wide(a.sum(-1)),
    "sum of points": lambda a: wide(a.sum(-2), -2),
    "mean": lambda a: wide(a.mean(-2), -2),
    "prod": lambda a: wide(a[..., :3].cumprod(-1)[..., -1].detach() + a.detach().prod(-1)),
    "var": lambda a: wide(a.var(-1)),
    "var_mean": lambda a: wide(sum(torch.var_mean(a, -2, correction=0)), -2),
    "norm": lambda a: wide(a.norm(dim=-1)),
    "other norms": lambda a: wide(sum(a.norm(order, -1) for order in (0, 1, 3, math.inf))),
    "normalize": lambda a: F.normalize(a, dim=-1),
    "cumsum": lambda a: a.cumsum(-1),
    "softmax": lambda a: a.softmax(-1),
    "log_softmax": lambda a: a.log_softmax(-2),
    "logsumexp": lambda a: wide(a.logsumexp(-1)),
    "layer_norm": lambda a, w: F.layer_norm(a, (6,), w[0], w[1]),
    "scatter_add": lambda a, b, k: a.scatter_add(-1, k, b),
    "index_add": added_rows,
    "linear": lambda a, w: F.linear(a, w, w[0]),
    "mv": lambda a, w: wide(a @ w[0]) + w[1] @ w[2] + torch.addmv(w[3], w, w[4]),
    "bmm": lambda a, b, c: torch.baddbmm(c, a @ b.mT, c, beta=0.5),
    "wide layer": lambda a, w: (a @ w.repeat(1, 9)).roll(1, -1) @ w.repeat(9, 1) / 50,
    "cross": lambda a, b: torch.linalg.cross(a[..., :3], b[..., 3:]).repeat_interleave(2, -1),
    "cdist": lambda a, w: torch.cdist(a, w),
}

# Their rounding grows with the angle, and huge angles are a documented exception.
PERIODIC = unary("sin cos tan") | {
    "sinc": lambda a: a.detach().sinc(),
    "sinc away from 0, where torch's gradient cancels": lambda a: (a.abs() + 0.1).sinc(),
}

# LAPACK and a kernel agree only on finite matrices.
SOLVERS = {
    "solve": lambda a, b: tiled(torch.linalg.solve(regular(a), square(b))),
    "inv": lambda a: tiled(torch.linalg.inv(regular(a))),
    "det": lambda a: wide(torch.linalg.det(regular(a))[..., None].expand(-1, 5)),
    "slogdet": lambda a: wide(math.prod(torch.linalg.slogdet(regular(a)))[..., None].expand(-1, 5)),
    "cholesky": lambda a: tiled(torch.linalg.cholesky_ex(definite(a)).L),
    "cholesky that may fail": lambda a: tiled(
        torch.linalg.cholesky(regular(a + a.mT[..., :1, :1]))
    ),
    "cholesky_solve": lambda a, b: tiled(torch.cholesky_solve(square(b), regular(a).tril())),
    "cholesky_inverse": lambda a: tiled(torch.cholesky_inverse(regular(a).tril())),
    "triangular": lambda a, b: tiled(
        torch.linalg.solve_triangular(regular(a), square(b), upper=True)
    ),
    "matrix_exp": lambda a: tiled(torch.linalg.matrix_exp(square(a).tanh().contiguous())),
}

# Variants that do not raise, for runs that push a matrix over the edge of definiteness on purpose.
UNCHECKED = {
    "cholesky that may fail": lambda a: tiled(
        torch.linalg.cholesky_ex(regular(a + a.mT[..., :1, :1])).L
    ),
}

# A product with one of their zeros is zero, even if the other factor is not finite.
WITH_ZEROS = {
    "tril": lambda a: a.tril(1),
    "triu": lambda a: a.triu(-1),
    "diag_embed": lambda a: a[..., 0, :].diag_embed()[..., :5, :],
    "zero_": lambda a: torch.cat([a[..., :3].clone().zero_(), a[..., 3:]], -1),
    "block_diag": lambda a, w: a + torch.block_diag(w[:2, :3], w[:3, :3]),
}

OPERATIONS = EXACT | ROUNDED | COMPOSED | PERIODIC | SOLVERS | WITH_ZEROS
