"""A second derivative is right or refused, and the refusal leaves first derivatives alone."""

import pytest
import torch
from torch.autograd import forward_ad, functional
from torch.func import grad, hessian, jacfwd, jacrev

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds as m

REFUSAL = "second derivatives are not available"


def differences(function, c):
    steps = 1e-5 * torch.eye(len(c), dtype=c.dtype)
    return torch.stack([(function(c + step) - function(c - step)) / 2e-5 for step in steps], -1)


def distance_on(space):
    x = space.random(dtype=torch.float64).clone()
    c, away = 0.2 * torch.randn(2, space.dim, dtype=torch.float64)
    y = space.plus(x, away)
    return lambda c: space.minus(space.plus(x, c), y).square().sum(), c


def mean_on(space):
    x = space.plus(space.origin(dtype=torch.float64).clone(), 0.3 * torch.randn(3, space.dim))
    shares = torch.arange(3.0)[:, None]

    def function(c):
        return rk.karcher_mean(space, space.plus(x, shares * c), max_iterations=10).sin().sum()

    return function, torch.zeros(space.dim, dtype=torch.float64)


def decomposes(space):
    if isinstance(space, m.Product):
        return any(map(decomposes, space.factors.values()))
    return isinstance(space, m.SPD | m.Grassmann | m.Stiefel) or (
        isinstance(space, m.SO) and space.n != 3
    )


def test_the_hessian_of_a_distance(manifold):
    function, c = distance_on(manifold)
    if decomposes(manifold):
        with pytest.raises(RuntimeError, match=REFUSAL):
            functional.hessian(function, c)
    else:
        expected = differences(lambda c: functional.jacobian(function, c), c)
        close(functional.hessian(function, c), expected, 1e-7)


def dual(function, c, direction):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(c, direction))).tangent


PROBLEMS = {"SPD": lambda: distance_on(m.SPD(2)), "mean": lambda: mean_on(m.Sphere(2))}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_no_mode_gets_past_the_refusal(problem):
    function, c = PROBLEMS[problem]()
    for second in (
        lambda: functional.hessian(function, c),
        lambda: hessian(function)(c),
        lambda: jacrev(jacrev(function))(c),
        lambda: jacrev(jacfwd(function))(c),
        lambda: jacfwd(jacfwd(function))(c),
        lambda: functional.jacobian(lambda c: dual(function, c, torch.ones_like(c)), c),
    ):
        with pytest.raises(RuntimeError, match=REFUSAL):
            second()


@pytest.mark.parametrize("problem", PROBLEMS)
def test_every_mode_gives_the_first_derivative(problem):
    function, c = PROBLEMS[problem]()
    expected, ones = differences(function, c), torch.ones_like(c)
    close(grad(function)(c), expected, 1e-7)
    close(jacfwd(function)(c), expected, 1e-7)
    close(functional.jacobian(function, c, create_graph=True), expected, 1e-7)
    close(dual(function, c, ones), expected.sum(), 1e-7)
    # This one differentiates the backward pass, but only with respect to its seed.
    close(functional.jvp(function, c, ones)[1], expected.sum(), 1e-7)


def test_a_compiled_function_has_the_first_derivative_and_refuses_the_second():
    function, c = distance_on(m.SPD(1))
    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, backend="eager")
    close(functional.jacobian(compiled, c), differences(function, c), 1e-7)
    with pytest.raises(RuntimeError, match=REFUSAL):
        functional.hessian(compiled, c)


def test_a_projection_on_the_rotations_is_refused_too():
    with pytest.raises(RuntimeError, match=REFUSAL):
        functional.hessian(lambda x: m.SO(3).projx(x).sum(), torch.randn(3, 3))
