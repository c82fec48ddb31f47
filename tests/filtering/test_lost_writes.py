"""A write into a belief counts or raises, and reading is as with any tensor."""

import operator
import pickle

import pytest
import torch
from torch import nn

import torch_riukf as rk
from tests.references import close

PLANE, EYE = rk.manifolds.Euclidean(2), torch.eye(2)
START, YS = rk.Belief(torch.zeros(3, 2), EYE.repeat(3, 1, 1)), torch.ones(2, 3, 2)


def cell(**options):
    process, sensor = rk.Process(PLANE, lambda x, u: x, EYE), rk.Sensor(PLANE, None, EYE)
    return rk.RiUKFCell(process, sensor, **options)


WRITES = [
    lambda t: t.__setitem__(0, 9),
    lambda t: t[0].mul_(9),
    lambda t: operator.iadd(t, 9),
    lambda t: t.detach().mT.fill_(9),
    lambda t: next(iter(t)).clamp_(min=9),
    lambda t: torch.add(t, 9, out=t),
    lambda t: nn.init.constant_(t, 9),
    lambda t: nn.functional.relu(t, inplace=True),
]


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("square_root", "name"),
    [(True, "covariance"), (False, "scale_tril"), (True, "std"), (False, "std")],
)
def test_a_write_into_a_computed_tensor_raises(square_root, name, mode):
    with mode():
        track = rk.RiUKF(cell(square_root=square_root), "eager")(START, YS)
        for owner in (track, track[0], track.final):
            for write in WRITES:
                write(getattr(owner, name))
                with pytest.raises(RuntimeError, match=rf"{name} was lost.*Belief\(.*clone"):
                    getattr(owner, name)


@pytest.mark.parametrize("name", ["covariance", "scale_tril"])
def test_a_write_into_a_held_tensor_counts(name):
    model = cell(square_root=name == "scale_tril")
    belief = model.predict(START)
    getattr(belief, name)[0] = EYE * (100 if name == "covariance" else 10)
    close(model.predict(belief).covariance[0], 101 * EYE, 1e-4)


@pytest.mark.parametrize("use", [cell().predict, pickle.dumps, rk.Belief.detach, rk.Belief.sample])
def test_each_use_finds_a_write_through_a_part(use):
    belief = cell(square_root=True).predict(START)
    belief[0].covariance[0, 0] = 9
    with pytest.raises(RuntimeError, match="covariance was lost"):
        use(belief)
    use(belief)


def test_a_write_that_the_next_step_would_pass_over_raises():
    model = cell(redraw=False)
    belief = model.predict(START)
    belief.covariance[0] = 9
    with pytest.raises(RuntimeError, match="redraw=False"):
        model.correct(belief, YS[0])
    imm = rk.IMMCell([cell(), cell()], torch.full((2, 2), 0.5))
    belief = imm.predict(START)
    for name in ("mean", "covariance", "mode_probabilities", "modes.std", "modes.status"):
        operator.attrgetter(name)(belief)[0] = 9
        with pytest.raises(RuntimeError, match="was lost"):
            imm.predict(belief)
    with pytest.raises(RuntimeError, match="modes"):
        belief.mean = belief.mean + 1
    belief.modes.mean[0] = 9
    close(imm.predict(belief).mean[0], [9, 9], 1e-5)


def test_copies_and_results_may_be_changed():
    std = START.std
    assert type(std) is torch.Tensor
    for each in (std * 1, std.clone(), std[[0, 1]], pickle.loads(pickle.dumps(std))):
        each.mul_(2)
    close(pickle.loads(pickle.dumps(START)).std, std, 0)


def test_reading_under_autograd_vmap_and_compile():
    def total(lower):
        return rk.Belief(EYE[0], scale_tril=lower).covariance[0].sum()

    lower = (3 * EYE).requires_grad_()
    close(torch.autograd.grad(total(lower), lower)[0], [[6, 3], [3, 0]], 0)
    close(torch.vmap(total)(START.scale_tril), [1, 1, 1], 0)
    compiled = torch.compile(total, backend="eager", fullgraph=True)
    close(compiled(START.scale_tril[0]), 1, 0)
