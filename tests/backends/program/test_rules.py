"""Each kind of tensor operation, forward and backward, on `fused` beside torch itself."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_riukf.backends import scan

F64 = torch.float64


def on_both(function, x):
    """The function over the last axes of `x` `(T, B, ...)`, on each back end."""

    def step(carry, sample):
        return carry, function(sample)

    return [
        scan(step, x.new_zeros(x.shape[1]), x, len(x), x.shape[1:2], name).outputs
        for name in ("eager", "fused")
    ]


UNARY = """exp exp2 expm1 log log2 log10 log1p sinh cosh tanh asinh acosh atanh asin acos atan erf
    sigmoid sqrt rsqrt floor ceil round trunc sign reciprocal"""


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_elementary_functions_are_right_to_rounding_everywhere(dtype):
    torch.manual_seed(0)
    info = torch.finfo(dtype)
    special = [
        0.0,
        1.0,
        0.5,
        math.inf,
        math.nan,
        info.tiny / 8,
        info.tiny,
        info.max,
        1 + info.eps,
        1 - info.eps,
    ]
    sizes = torch.cat(
        [
            torch.tensor(special, dtype=dtype),
            torch.logspace(-30, 30, 3000, dtype=dtype),
            8 * torch.rand(3000, dtype=dtype),
        ]
    )
    x = torch.cat([sizes, -sizes])[None]
    names = UNARY.split()
    expected, actual = on_both(lambda x: [getattr(torch, name)(x) for name in names], x)
    for name, ours, theirs in zip(names, actual, expected, strict=True):
        slack = 2 * x.abs().nan_to_num().clamp_max(1e3) if name == "exp2" else 0
        kept = (x.abs() < 80) | ~x.isfinite() if name in ("sinh", "cosh") else x.abs() != info.max
        wrong = ~torch.isclose(ours, theirs, 0, 0, equal_nan=True) & kept
        wrong &= ~((ours - theirs).abs() <= (8 + slack) * info.eps * theirs.abs() + info.tiny)
        assert not wrong.any(), (name, x[wrong][:3], ours[wrong][:3], theirs[wrong][:3])

    angles = x[(x.abs() < 1e5) | ~x.isfinite()][None]
    expected, actual = on_both(
        lambda x: torch.stack([x.sin(), x.cos(), x.remainder(2.5)], -1), angles
    )
    torch.testing.assert_close(actual, expected, atol=3 * info.eps, rtol=0, equal_nan=True)

    pairs = torch.cat(
        [
            torch.cartesian_prod(*[x[0, [0, 1, 2, 3, 4, 6010, 6011, 6013]]] * 2),
            torch.randn(3000, 2, dtype=dtype),
        ]
    )
    expected, actual = on_both(lambda p: torch.atan2(p[..., 0], p[..., 1]), pairs[None])
    torch.testing.assert_close(actual, expected, atol=0, rtol=4 * info.eps, equal_nan=True)


def written_in_place(x):
    out = torch.zeros(*x.shape[:-1], 3, 3, dtype=x.dtype)
    out[..., 0, 1], out[..., 2, :] = x[..., 0], x[..., 1:4]
    out[..., 0, 1] *= 2
    out.diagonal(0, -2, -1).add_(x[..., :3].sin())
    spare = torch.empty_like(x)
    spare[..., ::2], spare[..., 1::2] = x[..., :3], 1.0
    spare[spare < 0] = 0.25
    spare[..., [0, 3]] += x[..., 4:]
    return [out, spare, x.clone().clamp_(-0.5, 0.5).mul_(x[..., :1])]


def matrix(x):
    return (
        x.unflatten(-1, (2, 3)).mT @ x.unflatten(-1, (2, 3)).roll(1, -2) + x[..., :3].diag_embed()
    )


def definite(x):
    return matrix(x) @ matrix(x).mT + torch.eye(3, dtype=x.dtype)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return 7 * grad * ctx.saved_tensors[0]  # not the derivative, on purpose


INDEX = torch.tensor([4, 0, 0, 2])
TABLE = torch.randn(6, 2, dtype=F64, generator=torch.Generator().manual_seed(0))
ACTIVATIONS = [
    F.relu,
    F.gelu,
    F.silu,
    F.elu,
    F.selu,
    F.softplus,
    F.leaky_relu,
    F.mish,
    F.softsign,
    F.hardtanh,
    F.logsigmoid,
    F.hardswish,
    F.relu6,
    F.celu,
]

CASES = {
    "arithmetic": lambda x: [
        x**2,
        x**-3,
        x.abs() ** 1.7,
        2**x,
        x.abs() ** x,
        1 / x,
        3 - x,
        x % 0.7,
        x.fmod(-0.3),
        x.tan(),
        x.sinc(),
        torch.lerp(x, x.flip(-1), 0.3),
        torch.hypot(x, x.flip(-1)),
        x.deg2rad(),
        x.frac(),
        torch.logaddexp(x, 2 * x),
        (x.detach() // 0.3) * x,
    ],
    "choices": lambda x: [
        x.clamp(-0.3, 0.4),
        x.clamp(min=x.flip(-1)),
        torch.maximum(x, -x.flip(-1)),
        torch.where((x > 0) & ~(x > 1) | (x < -2), x, 0.5),
        (x > 0) * x,
        (x > 0).float() + x,
        x.nan_to_num(),
        x.sign() * x,
        x.detach() * x,
    ],
    "reductions": lambda x: [
        x.sum(-1),
        x.mean(-1, keepdim=True),
        x.prod(-1),
        x.amax(-1),
        x.min(-1).values,
        x.norm(dim=-1),
        x.norm(1, -1),
        x.var(-1),
        x.std(-1),
        x.cumsum(-1),
        x.logsumexp(-1),
        x.softmax(-1),
        x.log_softmax(-1),
        F.normalize(x, dim=-1),
        x.argmax(-1) * x[..., 0],
        (x > 0).sum(-1) * x[..., 0],
    ],
    "movement": lambda x: [
        x[..., INDEX],
        x[..., [1, 0]],
        x.index_select(-1, INDEX),
        x.gather(-1, INDEX.expand(*x.shape[:-1], 4)),
        x.roll(2, -1),
        F.pad(x, (1, -2), value=3.0),
        x.repeat(1, 2),
        x.repeat_interleave(2, -1),
        torch.stack(x.unbind(-1)[::2], -1),
        matrix(x).triu(1),
        matrix(x).diagonal(1, -2, -1),
        x.diff(),
        x.gather(-1, x.argmax(-1, keepdim=True)),
        TABLE[x.argmin(-1)] * x[..., :2],
    ],
    "order": lambda x: [
        x.sort().values,
        x.sort(descending=True).indices * x,
        x.topk(2).values,
        torch.searchsorted(TABLE[:, 0].sort().values, x) * x,
        torch.fmax(x, x.flip(-1)),
        torch.cdist(x.unflatten(-1, (3, 2)), TABLE),
    ],
    "matrix functions": lambda x: [
        torch.linalg.matrix_exp(3 * x[..., :4].unflatten(-1, (2, 2)) / 2),
        torch.linalg.slogdet(matrix(x)).logabsdet * torch.linalg.slogdet(matrix(x)).sign,
        torch.cholesky_inverse(torch.linalg.cholesky(definite(x))),
    ],
    "in place": written_in_place,
    "products": lambda x: [
        x @ TABLE,
        x @ TABLE[:, 0],
        torch.einsum("...i,ij,...k->...jk", x, TABLE, x),
        torch.linalg.cross(x[..., :3], x[..., 3:]),
        torch.linalg.vecdot(x, x),
        x[..., None, :] @ x[..., None],
        x @ torch.linalg.pinv(TABLE).T,
    ],
    "solvers": lambda x: [
        torch.linalg.solve(matrix(x), x[..., :3]),
        torch.linalg.solve(matrix(x), definite(x), left=False),
        torch.linalg.inv(matrix(x)),
        torch.linalg.det(matrix(x)),
        torch.linalg.det(matrix(x).mT.contiguous() + x[..., None, :3]),
        torch.linalg.slogdet(matrix(x) + x[..., None, :3]).logabsdet,
        torch.linalg.det((matrix(x) + x[..., None, :3]).mT),
        torch.linalg.cholesky(definite(x)),
        torch.cholesky_solve(matrix(x), torch.linalg.cholesky(definite(x))),
    ],
    "activations": lambda x: [f(x) for f in ACTIVATIONS] + [F.gelu(x, approximate="tanh")],
    "own backward": lambda x: [Cube.apply(x)],
    "other dtypes": lambda x: [
        x.detach().float().double() * x,
        x.detach().floor().long().remainder(3) * x,
        x * torch.tensor(0.1),
    ],
}


def check_with_gradients(function, parameters=()):
    x = torch.randn(
        2, 5, 6, dtype=F64, generator=torch.Generator().manual_seed(1), requires_grad=True
    )
    expected, actual = on_both(function, x)
    for position, (ours, theirs) in enumerate(zip(actual, expected, strict=True)):
        torch.testing.assert_close(
            ours, theirs, rtol=1e-11, atol=1e-12, msg=lambda m, k=position: f"{k}: {m}"
        )
        gradients = [
            torch.autograd.grad(each.sin().sum(), [x, *parameters], retain_graph=True)
            for each in (ours, theirs)
        ]
        torch.testing.assert_close(
            *gradients, rtol=1e-9, atol=1e-10, msg=lambda m, k=position: f"{k}: {m}"
        )


@pytest.mark.parametrize("name", CASES)
def test_operations(name):
    check_with_gradients(CASES[name])


def test_a_table_with_an_index_that_varies():
    table = nn.Embedding(6, 2).double()
    check_with_gradients(
        lambda x: [table(x.argmax(-1)) * table.weight[x.argmin(-1)] * x[..., :2]], [table.weight]
    )


def test_one_looped_product_may_feed_another():
    weight = torch.randn(12, 12, dtype=F64, requires_grad=True)
    check_with_gradients(
        lambda x: [(x.repeat(1, 2)[..., None] + weight) @ weight @ weight], [weight]
    )


def test_a_network_whose_products_stay_loops():
    torch.manual_seed(0)
    layers = (
        nn.Linear(6, 19),
        nn.LayerNorm(19),
        nn.Tanh(),
        nn.Dropout(),
        nn.Linear(19, 22),
        nn.BatchNorm1d(22),
    )
    net, recurrent = nn.Sequential(*layers).double().eval(), nn.GRUCell(22, 3).double()

    def function(x):
        rows = torch.stack([x, x.sin(), x * x, -x, x + 1]).flatten(0, 1)
        return [recurrent(net(rows), rows[:, :3]).unflatten(0, (5, -1)).movedim(0, -2)]

    check_with_gradients(function, [*net.parameters(), *recurrent.parameters()])
