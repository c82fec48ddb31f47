import subprocess
import sys

import pytest
import torch

import torch_riukf as rk
from torch_riukf import learning
from torch_riukf.learning import Episode

NAN = torch.nan


def column(*values):
    return torch.tensor(values, dtype=torch.float32)[:, None]


def test_collate_pads_and_fills_what_an_episode_lacks():
    batch = learning.collate(
        [
            Episode({"a": column(1, 2, 3), "b": column(4, 5, 6)}, {"mass": column(9)}),
            Episode({"a": column(7, 8)}, {"mass": column(1, 2)}, truth=column(3, 4)),
        ]
    )
    for found, expected in [
        (batch.ys["a"], [[1, 2, 3], [7, 8, 8.0]]),
        (batch.ys["b"], [[4, 5, 6], [NAN, NAN, NAN]]),
        (batch.us["mass"], [[9, 9, 9], [1, 2, 2.0]]),
        (batch.truth, [[NAN, NAN, NAN], [3, 4, NAN]]),
    ]:
        torch.testing.assert_close(found[..., 0].T, torch.tensor(expected), equal_nan=True)
    assert batch.lengths.tolist() == [3, 2]
    assert [batch.window(start, 2).lengths.tolist() for start in (0, 2, 4)] == [
        [2, 2],
        [1, 0],
        [0, 0],
    ]


def test_episodes_come_back_together_with_their_factors():
    torch.manual_seed(0)
    ys, belief = (
        torch.randn(3, 5, 2),
        rk.Belief(torch.randn(3, 2), scale_tril=torch.randn(3, 2, 2).tril()),
    )
    parts = learning.episodes(
        ys, torch.ones(1, 1, 4), lengths=[5, 1, 3], belief=belief, batch_first=True
    )
    batch = learning.collate(parts)
    assert batch.lengths.tolist() == [5, 1, 3]
    assert batch.us.shape == (5, 3, 4)
    assert torch.equal(batch.ys[:3, 2], ys[2, :3])
    assert torch.equal(batch.belief.scale_tril, belief.scale_tril)


START = rk.Belief(torch.zeros(1), torch.eye(1))


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([(column(1),)], "must be an Episode"),
        ([Episode(column())], "at least 1"),
        ([Episode({"a": column(1), "b": column(1, 2)})], "one number of steps"),
        ([Episode(column(1, 2, 3), column(1, 2))], r"us of episode 0 must be \(3, 1\)"),
        ([Episode(column(1, 2), truth=column(1))], "truth of episode 0"),
        ([Episode(column(1), column(1)), Episode(column(1))], "us of episode 1 is missing"),
        ([Episode(column(1), belief=START), Episode(column(1))], "every episode"),
    ],
)
def test_collate_refusals(items, message):
    with pytest.raises(ValueError, match=message):
        learning.collate(items)


def test_episodes_refuses_swapped_axes():
    with pytest.raises(ValueError, match="3 sequences of 5 steps, got 5 of 3"):
        learning.episodes(torch.zeros(5, 3, 1), truth=torch.zeros(3, 5, 1))


def test_only_the_lightning_classes_need_lightning():
    script = """
import sys
sys.modules["lightning"] = None
from torch_riukf.learning import *
print(ScalarNoise(2).dim)
from torch_riukf.learning import FilterModule
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "2\n"
    assert done.stderr.strip().endswith("pip install 'torch-riukf[train]'")
