import pytest
import torch
from torch.testing import assert_close

from torch_riukf.manifolds.numerics.decompositions import eigh, svd


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize("spread", [0.0, 1e-9, 1e-3, 1.0, 10.0])
def test_jacobi_sweeps_reach_rounding_error(n, spread, dtype):
    left, right = torch.linalg.qr(torch.randn(2, 2000, n, n, dtype=dtype))[0]
    values = (spread * torch.randn(2000, n, dtype=dtype)).exp()
    values[:500, 0] = values[:500, -1]
    values[400:900, 0] = 0
    values = values / values.amax(-1, keepdim=True).clamp_min(1e-30)
    tolerance = {"atol": 30 * torch.finfo(dtype).eps, "rtol": 0}

    symmetric = left * values[:, None] @ left.mT
    found, basis = torch.func.vmap(eigh)(1e-25 * symmetric)
    assert_close(basis * (1e25 * found[:, None]) @ basis.mT, symmetric, **tolerance)

    general = left * values[:, None] @ right.mT
    u, found, v = torch.func.vmap(svd)(general)
    assert_close(u * found[:, None] @ v.mT, general, **tolerance)
    assert_close(found.sort().values, values.sort().values, **tolerance)
