"""`Belief.cat`: tracks that are joined go on as they would have alone."""

import pytest
import torch

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds

F64 = torch.float64
SPACE, EYE = manifolds.Sphere(2), torch.eye(2, dtype=F64)


def make_cell(q=0.01, **options):
    return rk.RiUKFCell(
        rk.Process(SPACE, None, q * EYE), rk.Sensor(SPACE, None, 0.1 * EYE), **options
    )


CELLS = {
    "plain": make_cell,
    "square root": lambda: make_cell(square_root=True),
    "memory": lambda: make_cell(memory=lambda m, b, i, u: m + i.nis[..., None]),
    "modes": lambda: rk.IMMCell(
        [make_cell(), make_cell(0.1)], [[0.9, 0.1], [0.2, 0.8]], probabilities=[0.95, 0.05]
    ),
}


@pytest.mark.parametrize("kind", CELLS)
def test_old_and_new_tracks_go_on_as_they_would_alone(kind):
    cell, memory = CELLS[kind](), torch.ones(1) if kind == "memory" else None
    ys = SPACE.plus(SPACE.origin().double(), 0.3 * torch.randn(5, 2, dtype=F64))
    old = cell(rk.Belief(ys[:3], 0.1 * EYE, memory=memory), ys[:3].flip(0))[0]
    new = rk.Belief(ys[3:], 0.2 * EYE, memory=memory)  # which shares one covariance
    joined = rk.Belief.cat([old[torch.tensor([True, False, True])], new, old[:0]])
    found = cell(joined, ys[:4])[0]
    for part, expected in ((slice(2), cell(old[::2], ys[:2])), (slice(2, 4), cell(new, ys[2:4]))):
        for name in ("mean", "covariance", "memory", "mode_probabilities"):
            if getattr(found, name) is not None:
                close(getattr(found[part], name), getattr(expected[0], name), 1e-12)


def test_it_keeps_the_status_and_the_gradient_along_any_axis():
    mean = torch.zeros(2, 3, 1, requires_grad=True)
    first = rk.Belief(mean, torch.eye(1), status=torch.ones(2, 3, dtype=torch.int32))
    joined = rk.Belief.cat([first, rk.Belief(torch.ones(2, 1, 1, dtype=F64), [[2.0]])], -1)
    assert joined.status.tolist() == [[1, 1, 1, 0]] * 2
    assert (joined.mean.dtype, joined.covariance[0].flatten().tolist()) == (F64, [1, 1, 1, 2])
    assert torch.autograd.grad(joined.mean.sum(), mean)[0].eq(1).all()


ONE = rk.Belief(torch.zeros(1, 2), EYE, manifold=manifolds.Euclidean(2))


@pytest.mark.parametrize(
    ("beliefs", "message"),
    [
        ([], "one or more"),
        (ONE, "a list"),
        ([ONE[0], ONE[0]], r"belief\[None\]"),
        ([ONE, ONE[None]], "must be equal apart from axis 0"),
        ([ONE, rk.Belief(torch.zeros(1, 3), torch.eye(3))], "differ in their shapes"),
        (
            [ONE, rk.Belief(torch.ones(1, 2), EYE, manifold=manifolds.Positive(2))],
            "different manifolds",
        ),
        ([ONE, rk.Belief(torch.ones(1, 2), EYE, memory=[0.0])], "a memory or none"),
    ],
)
def test_beliefs_that_do_not_fit_are_refused(beliefs, message):
    with pytest.raises(ValueError, match=message):
        rk.Belief.cat(beliefs)
