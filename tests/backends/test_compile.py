"""The cell and the step under torch's compilers."""

import math
import shutil

import geoopt
import pytest
import torch
from torch._dynamo.utils import counters

import torch_riukf as rk
from benchmarks import workloads
from tests.references import check_same, close
from torch_riukf import manifolds, sigma

F64 = torch.float64


def test_the_cell_is_one_graph_with_every_option():
    so3, eye = manifolds.SO3(), torch.eye(3, dtype=F64)
    process = rk.Process(
        so3,
        lambda q, u, w: so3.plus(q, u["rate"] + w),
        lambda q, u: rk.Noise(eye / 99, u["rate"]),
        additive=False,
    )
    sensors = {
        "up": rk.Sensor(
            manifolds.Sphere(2),
            lambda q, u: so3.act(q, eye[2]),
            rk.Noise(eye / 9, ambient=True),
            gate=0.99,
            sigma=sigma.Minimum(),
        ),
        "direct": rk.Sensor(manifolds.SO3(), None, eye, tails=4, iterations=2),
    }
    cell = rk.RiUKFCell(process, sensors, mean_iterations=2)
    y, u = {"up": eye[1:], "direct": so3.exp(eye[:2])}, {"rate": eye[:2] / 9}
    belief = rk.Belief(so3.origin(dtype=F64), scale_tril=eye / 5)
    compiled, innovations = torch.compile(cell, fullgraph=True, backend="eager")(belief, y, u)
    expected, expected_innovations = cell(belief, y, u)
    close(compiled.covariance, expected.covariance, 1e-13)
    close(innovations["up"].nis, expected_innovations["up"].nis, 1e-11)


def test_the_cell_exports_and_takes_its_own_output(tmp_path):
    cell, belief, ys, us = workloads.curved(2, (3,), torch.float32)
    belief = rk.Belief(belief.mean.repeat(3, 1), belief.covariance.repeat(3, 1, 1))
    program = torch.export.export(cell, (belief, ys[0], us[0]))
    program.example_inputs = None
    torch.export.save(program, tmp_path / "cell.pt2")
    exported, expected = torch.export.load(tmp_path / "cell.pt2").module(), belief
    ys[1, 1, 2] = math.nan
    for y, u in zip(ys, us, strict=True):
        belief, expected = exported(belief, y, u)[0], cell(expected, y, u)[0]
    close(belief.mean, expected.mean, 1e-6)


def test_a_fresh_cell_on_a_stock_manifold_compiles():
    eye = torch.eye(3)
    models = [kind(geoopt.Sphere(), None, eye[:2, :2]) for kind in (rk.Process, rk.Sensor)]
    compiled = torch.compile(rk.RiUKFCell(*models), fullgraph=True, backend="eager")
    close(
        compiled(rk.Belief(eye[2], 0 * eye[:2, :2]), eye[0])[0].mean, [0.5**0.5, 0, 0.5**0.5], 1e-6
    )


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
def test_one_graph_serves_every_length_forward_and_backward():
    circle, variance = manifolds.Circle(), torch.tensor([[0.1]], dtype=F64, requires_grad=True)
    process = rk.Process(circle, lambda x, u: x + u * x.sin(), variance)
    cell = rk.RiUKFCell(process, rk.Sensor(circle, None, variance), mean_iterations=1)
    belief, graphs = rk.Belief([3.0], [[0.2]]), counters["stats"]["unique_graphs"]
    for steps in (4, 7):
        ys, us = torch.randn(steps, 3, 1, dtype=F64), torch.rand(steps, 1, 1, dtype=F64) / 9
        ys[2, 1] = math.inf
        eager, compiled = (
            rk.RiUKF(cell, name, on_failure="ignore")(belief, ys, us)
            for name in ("eager", "compile")
        )
        check_same(eager, compiled, 1e-11)
        close(
            *(torch.autograd.grad(t.log_likelihood.sum(), variance)[0] for t in (eager, compiled)),
            1e-9,
        )
    assert counters["stats"]["unique_graphs"] == graphs + 1


def test_cells_of_other_sizes_compile_one_after_another():
    # From the second on, Dynamo takes the sizes and the gate for variables.
    for n, batch, gate in ((2, 3, 0.99), (3, 5, 0.9)):
        space, eye = manifolds.Euclidean(n), torch.eye(n)
        sensor = rk.Sensor(space, lambda x, u: x.sin(), eye, gate=gate)
        cell = rk.RiUKFCell(rk.Process(space, lambda x, u: x + u, eye), sensor)
        arguments = rk.Belief(eye[0], eye), *torch.randn(2, batch, n)
        compiled = torch.compile(cell, fullgraph=True, backend="eager")
        close(compiled(*arguments)[0].mean, cell(*arguments)[0].mean, 1e-6)
