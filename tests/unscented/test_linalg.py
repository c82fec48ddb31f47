import numpy as np
import pytest
import torch

from tests.references import close, random_covariance
from torch_riukf.backends import scan
from torch_riukf.unscented import cholesky

# Under vmap the factorisation cannot look at values, so it takes the general path.
PATHS = pytest.mark.parametrize(
    "factor", [cholesky, lambda m: torch.func.vmap(cholesky)(m[None])[0]]
)


@PATHS
def test_equals_numpy_on_a_batch(factor):
    rng = np.random.default_rng(0)
    matrices = np.array([[random_covariance(rng, 5) for _ in range(3)] for _ in range(2)])
    close(factor(torch.tensor(matrices)), np.linalg.cholesky(matrices), 1e-13)


@PATHS
@pytest.mark.parametrize("rank", range(5))
def test_semidefinite_matrices_of_mixed_scales(factor, rank):
    scales = np.array([1e-8, 1e3, 1.0, 1e-6, 1e-3])
    unit = random_covariance(np.random.default_rng(rank), 5, rank)
    lower = factor(torch.tensor(unit * np.outer(scales, scales))).numpy() / scales[:, None]
    close(lower @ lower.T, unit, 1e-12)
    close(lower, np.tril(lower), 0)


def test_a_singular_neighbour_changes_no_bit_and_no_gradient():
    good = torch.tensor(random_covariance(np.random.default_rng(1), 3), requires_grad=True)
    together = cholesky(torch.stack([good, 0 * good]))
    assert torch.equal(together[0], cholesky(good))
    close(
        *(torch.autograd.grad(lower.sum(), good)[0] for lower in (together, cholesky(good))), 1e-15
    )


@PATHS
def test_gradient(factor):
    matrix = torch.tensor(random_covariance(np.random.default_rng(2), 3), requires_grad=True)
    assert torch.autograd.gradcheck(factor, matrix)


@pytest.mark.parametrize("size", [9, 20, 35])
def test_several_panels_in_a_kernel(size):
    rng = np.random.default_rng(size)
    regular, singular = random_covariance(rng, size), random_covariance(rng, size, 4)
    matrices = torch.tensor(np.array([regular, singular]), requires_grad=size == 35)
    lower = scan(lambda m, _: (cholesky(m), None), matrices, None, 1, (2,), "fused").carry
    close(lower[0].detach(), np.linalg.cholesky(regular), 1e-12)
    close((lower[1] @ lower[1].T).detach(), singular, 1e-9)
    if matrices.requires_grad:
        ends = (lower[0], torch.linalg.cholesky(matrices[0]))
        close(*[torch.autograd.grad(end.sin().sum(), matrices)[0] for end in ends], 1e-9)


def test_a_trace_of_variance_keeps_the_gradient_finite():
    variances = torch.tensor([1e-30, 4.0, 0.0], requires_grad=True)
    cholesky(variances.diag())[1, 1].backward()
    assert variances.grad.tolist() == [0, 0.25, 0]
