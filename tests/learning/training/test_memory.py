"""A belief's memory on its way through batches, windows and checkpoints."""

import pytest
import torch
from torch import nn

import torch_riukf as rk
from tests.learning.training.test_module import LINE, make_trainer, pytestmark  # noqa: F401
from torch_riukf import learning


def counter(belief=None, **options):
    """Its memory counts the steps, and its state adds up the memory."""
    process = rk.Process(LINE, lambda x, u: x + u["memory"], None)
    sensor = rk.Sensor(LINE, noise=learning.ScalarNoise(1))
    cell = rk.RiUKFCell(process, sensor, memory=lambda memory, *_: memory + 1)
    return learning.FilterModule(cell, belief, backend="eager", **options)


def start(memory):
    return rk.Belief(torch.zeros(1), torch.zeros(1, 1), memory=torch.tensor(memory))


def sums(first, steps):
    return (first + torch.arange(steps)).cumsum(0)[:, None]


@pytest.mark.filterwarnings("ignore:.*(diverged|met trouble)")
@pytest.mark.parametrize("truncation", [None, 2])
def test_each_episode_keeps_its_own_memory_across_windows(truncation):
    found = [
        learning.Episode(torch.zeros(steps, 1), truth=sums(first, steps), belief=start([first]))
        for first, steps in [(1.0, 5), (torch.inf, 5), (-3.0, 3)]
    ]
    trainer = make_trainer()
    module = counter(loss="geodesic", truncation=truncation)
    trainer.fit(module, learning.EpisodeDataModule(found))
    assert trainer.callback_metrics["train_loss"] < 1e-9
    assert trainer.callback_metrics["train_diverged"] == 1


def test_a_batch_of_beliefs_is_taken_apart_and_joined_with_its_memory():
    belief, ys = start([[1.0], [2.0]]), torch.zeros(4, 2, 1)
    found = learning.episodes(ys, belief=belief)
    assert torch.equal(learning.collate(found).belief.memory, belief.memory)
    found[0] = found[0]._replace(belief=rk.Belief(torch.zeros(1), torch.eye(1)))
    with pytest.raises(ValueError, match="every episode has a memory"):
        learning.collate(found)


def test_the_first_memory_is_learned_and_saved(tmp_path):
    def parts():
        first = rk.Belief(torch.zeros(1), 1e-6 * torch.eye(1), memory=torch.zeros(1))
        belief = learning.LearnableBelief(LINE, first)
        belief.mean.requires_grad_(False)
        return {"cell": counter().filter.cell, "belief": belief}

    module = learning.FilterModule(**parts(), loss="geodesic", lr=0.1, backend="eager")
    trainer, episode = make_trainer(), learning.Episode(torch.zeros(3, 1), truth=sums(2.0, 3))
    trainer.fit(module, learning.EpisodeDataModule([episode]))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded = learning.FilterModule.load_from_checkpoint(
        tmp_path / "a.ckpt", weights_only=True, **parts()
    )
    # Adam's first step has the length of its rate.
    assert loaded.belief().memory.item() == pytest.approx(0.1, rel=1e-4)


def test_a_plain_belief_does_not_hide_a_memory_that_should_be_learned():
    with pytest.raises(ValueError, match="LearnableBelief"):
        counter(rk.Belief(torch.zeros(1), torch.eye(1), memory=nn.Parameter(torch.zeros(1))))
