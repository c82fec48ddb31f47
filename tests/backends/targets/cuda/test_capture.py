"""A warmed-up training step does nothing that the capture of a CUDA graph forbids."""

import pytest
import torch

import torch_riukf as rk
from benchmarks import workloads
from benchmarks.wide import latent_cell
from tests.backends.targets.cuda import conftest
from tests.backends.targets.cuda.compare import small_job
from tests.references import close
from torch_riukf import learning
from torch_riukf.backends.auto import budget

F64 = torch.float64


def heading(device):
    cell, belief, ys, us = small_job(steps=4)
    cell.sensor.gate = 0.99
    cell.process.f.to(device)  # Its noise, its belief and its lengths stay on the host.
    return cell, belief, ys.to(device), us.to(device), torch.arange(70) % 4 + 1


def curved(device):
    cell, belief, ys, us = workloads.curved(2, (2,), F64, learnable=True)
    return cell.to(device), belief.to(device), ys.to(device), us.to(device)


def wide(device):
    cell = latent_cell(2, 20)
    cell.sensor.noise = torch.eye(20)
    belief = rk.Belief(torch.zeros(2), scale_tril=torch.eye(2)).to(device)
    return cell.to(device, F64), belief, torch.randn(2, 3, 20, dtype=F64).to(device)


def neural(device):
    ukf, belief = learning.neural_filter(
        {"x": 1, "v": 1}, "x", rates={"x": "v"}, time=True, noise="neural"
    )
    return (
        ukf.cell.to(device, F64),
        belief.to(device, F64),
        torch.randn(2, 3, 1, dtype=F64).to(device),
        {"dt": 0.1},
    )


def modes(device):
    cell, belief, ys, us = small_job(steps=2)
    imm = rk.IMMCell([cell, small_job()[0]], [[0.9, 0.1], [0.1, 0.9]])
    return [each.to(device) for each in (imm, belief, ys, us)]


@pytest.mark.parametrize("backend", ["eager", "auto"])
@pytest.mark.parametrize(
    ("make", "method"),
    [
        (heading, "forward"),
        (heading, "smooth"),
        (curved, "forward"),
        (wide, "forward"),
        (neural, "forward"),
        (modes, "forward"),
    ],
)
def test_a_training_step_neither_reads_nor_copies_nor_waits(
    make, method, backend, device, counts, driver, monkeypatch
):
    if make is heading:  # so that its warm-up runs in kernels
        monkeypatch.setattr(budget, "TRACE_SECONDS", 0.0)
        monkeypatch.setattr(budget.CompileBudget, "affords", lambda *_: True)
    cell, belief, *data = make(device)
    run = getattr(rk.RiUKF(cell, backend), method)

    def step():
        track = run(belief if isinstance(belief, rk.Belief) else belief(data[0]), *data)
        loss = learning.innovation_loss(track, *data[2:]) + track.mean.sum()
        return loss, *torch.autograd.grad(loss, list(cell.parameters()), materialize_grads=True)

    expected = step()
    counts.clear()
    driver.launches.clear()
    with monkeypatch.context() as patch:
        patch.setattr(conftest.stand_in_device, "modes", {"capture"})
        found = step()
    assert not +counts
    assert not driver.launches
    for ours, theirs in zip(found, expected, strict=True):
        close(ours.cpu(), theirs.cpu(), 1e-8)


def test_a_cell_can_be_captured_too(device, counts, monkeypatch):
    cell, belief, ys, us = (each.to(device) for each in small_job(steps=2))
    cell(belief, ys[0], us[0])
    counts.clear()
    monkeypatch.setattr(conftest.stand_in_device, "modes", {"capture"})
    cell(belief, ys[1], us[1])[0].mean.sum().backward()
    assert not +counts


def test_a_capture_with_no_warm_up_is_refused(device, driver, monkeypatch):
    space = rk.manifolds.Euclidean(11)
    cell = rk.RiUKFCell(rk.Process(space, lambda x, u: x, None), {})
    belief = rk.Belief(torch.zeros(11), torch.eye(11)).to(device)
    monkeypatch.setattr(conftest.stand_in_device, "modes", {"capture"})
    with pytest.raises(RuntimeError, match="before you capture"):
        cell.predict(belief)
