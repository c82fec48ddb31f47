"""`FilterModule` under Lightning. Run as a script, this file is one process of the DDP test."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import geoopt
import pytest
import torch
from torch import nn

import torch_riukf as rk
from torch_riukf import learning, manifolds, metrics

lightning = pytest.importorskip("lightning")
pytestmark = [
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore:.*(LeafSpec|exists and is not empty)"),
]

F64 = torch.float64
SPHERE, LINE = manifolds.Sphere(2), manifolds.Euclidean(1)
START = rk.Belief(torch.tensor([0.0, 0.6, 0.8], dtype=F64), 0.05 * torch.eye(2, dtype=F64))
LENGTHS = [7, 2, 3, 5, 1]


class Encoder(nn.Module):
    def __init__(self, dropout):
        super().__init__()
        self.layers = nn.Sequential(nn.Dropout(dropout), nn.Linear(2, 1))

    def forward(self, ys, us):
        return {**ys, "height": self.layers(ys["height"])}, us


def make_episodes():
    """Unequal lengths, a missing sensor, a missing truth and holes in another."""
    torch.manual_seed(0)
    truth = START.mean.expand(7, 5, 3)
    truth = SPHERE.plus(truth, 0.1 * torch.randn(7, 5, 2, dtype=F64).cumsum(0))
    ys = {
        "direction": SPHERE.plus(truth, 0.1 * torch.randn(7, 5, 2, dtype=F64)),
        "height": torch.randn(7, 5, 2, dtype=F64),
    }
    truth[1:3, 0] = torch.nan
    found = learning.episodes(ys, {"dt": torch.rand(7, 5, 1)}, truth, lengths=LENGTHS)
    found[1] = found[1]._replace(truth=None)
    del found[4].ys["direction"]
    return found


def make_module(seed=0, dropout=0.0, **options):
    torch.manual_seed(seed)
    f = learning.NeuralDynamics(SPHERE, hidden=3, scale=0.1, dt="dt")
    sensors = {
        "direction": rk.Sensor(SPHERE, noise=learning.ScalarNoise(2, 0.3)),
        "height": rk.Sensor(LINE, lambda x, u: x[..., 2:], noise=torch.eye(1)),
    }
    process = rk.Process(SPHERE, f, learning.FullNoise(2, 0.2, dt="dt"))
    cell = rk.RiUKFCell(process, sensors, mean_iterations=2)
    belief = learning.LearnableBelief(SPHERE, START)
    options = {"encoder": Encoder(dropout), "backend": "eager", "clip": None, **options}
    return learning.FilterModule(cell, belief, **options).double()


def make_trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"max_epochs": 1, "enable_checkpointing": False, "num_sanity_val_steps": 0}
    return lightning.Trainer(accelerator="cpu", **quiet, **{**defaults, **options})


class Gradients(lightning.Callback):
    """Each update's gradient, as one vector."""

    def __init__(self):
        self.seen = []

    def on_after_backward(self, trainer, module):
        self.seen.append(torch.cat([p.grad.flatten() for p in module.parameters()]))


def flat_gradient(loss, module):
    gradients = torch.autograd.grad(loss, list(module.parameters()), materialize_grads=True)
    return torch.cat([gradient.flatten() for gradient in gradients])


def session(processes):
    """What training, validation and prediction give, with a joined batch of four."""
    results = {}
    for loss, truncation in [("innovation", None), ("state", 2)]:
        module, gradients = make_module(loss=loss, truncation=truncation), Gradients()
        found = make_episodes()
        data = learning.EpisodeDataModule(found, found, predict=found, batch_size=4 // processes)
        strategy = "auto"
        if processes > 1:
            strategy = lightning.pytorch.strategies.DDPStrategy(process_group_backend="gloo")
        trainer = make_trainer(
            max_epochs=2, devices=processes, strategy=strategy, callbacks=[gradients]
        )
        trainer.fit(module, data)
        results[loss] = {
            "gradients": gradients.seen,
            "scores": dict(trainer.callback_metrics),
            "predictions": [tuple(each) for each in learning.predict(trainer, module, data)],
        }
    return results


def test_two_processes_give_what_one_gives_on_the_joined_batch(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": loopback}
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, tmp_path / f"{rank}.pt"],
            env={**os.environ, **shared, "LOCAL_RANK": str(rank), "OMP_NUM_THREADS": "1"},
            cwd=tmp_path,
        )
        for rank in range(2)
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    alone = session(1)
    assert len(alone["state"]["gradients"]) > len(alone["innovation"]["gradients"]) == 4
    assert [(each[0], len(each[1])) for each in alone["state"]["predictions"]] == list(
        enumerate(LENGTHS)
    )
    for rank in range(2):
        together = torch.load(tmp_path / f"{rank}.pt", weights_only=True)
        for loss, expected in alone.items():
            torch.testing.assert_close(together[loss].pop("scores"), expected["scores"])
            for key, found in together[loss].items():
                torch.testing.assert_close(found, expected[key], rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("loss", ["innovation", "geodesic", "state"])
def test_the_gradient_and_the_scores_are_those_of_the_plain_functions(loss):
    module, gradients, found = make_module(loss=loss, lr=0.0), Gradients(), make_episodes()
    trainer = make_trainer(callbacks=[gradients])
    trainer.fit(module, learning.EpisodeDataModule(found, batch_size=5))
    batch = learning.collate(found)
    track = module(batch)
    truth = () if loss == "innovation" else (batch.truth,)
    value = getattr(learning, f"{loss}_loss")(track, *truth, batch.lengths)
    torch.testing.assert_close(gradients.seen, [flat_gradient(value, module)])

    uneven = learning.EpisodeDataModule(test=found, batch_size=2)
    assert trainer.test(module, uneven, verbose=False)[0] == pytest.approx(
        {
            "test_loss": value.item(),
            "test_rmse": metrics.rmse(SPHERE, track, batch.truth).item(),
            "test_nees": metrics.nees(SPHERE, track, batch.truth).nanmean().item(),
        }
    )


def test_truncation_carries_the_belief_and_cuts_the_gradient():
    module, gradients, found = make_module(truncation=4, lr=0.0), Gradients(), make_episodes()
    make_trainer(callbacks=[gradients]).fit(module, learning.EpisodeDataModule(found))
    batch, belief, expected = learning.collate(found), module.belief(), []
    for part, lengths in [(slice(4), [4, 2, 3, 4, 1]), (slice(4, 7), [3, 0, 0, 1, 0])]:
        ys, us = module.encoder(*[{k: t[part] for k, t in d.items()} for d in batch[:2]])
        track = module.filter(belief, ys, us, lengths)
        expected.append(flat_gradient(-track.log_likelihood.sum() / (sum(LENGTHS) / 2), module))
        belief = track.final.detach()
    torch.testing.assert_close(gradients.seen, expected)


@pytest.mark.filterwarnings("ignore:(Using ModelCheckpoint with manual|Be aware that when using)")
@pytest.mark.parametrize("truncation", [None, 4])
@pytest.mark.parametrize(("moment", "limit"), [("every_n_epochs", 2), ("every_n_train_steps", 3)])
def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path, moment, limit, truncation):
    def train(seed, checkpoint=None, **options):
        module = make_module(
            seed,
            dropout=0.3,
            truncation=truncation,
            scheduler=lambda optimizer: torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5),
        )
        found = make_episodes()
        torch.manual_seed(seed)
        data = learning.EpisodeDataModule(found, found[:1], batch_size=2)
        make_trainer(max_epochs=2, limit_train_batches=limit, **options).fit(
            module, data, ckpt_path=checkpoint, weights_only=True
        )
        return module

    saver = lightning.pytorch.callbacks.ModelCheckpoint(
        tmp_path, "{step:02}", save_top_k=-1, **{moment: 1}
    )
    unbroken = train(0, callbacks=[saver], enable_checkpointing=True)
    assert unbroken.belief.mean.norm().item() == pytest.approx(1, abs=1e-12)
    assert SPHERE.dist(unbroken.belief.mean, START.mean) > 0.01
    checkpoints = sorted(tmp_path.iterdir())
    assert len(checkpoints) >= 2
    for checkpoint in checkpoints[:-1][:4]:
        resumed = train(1, checkpoint)
        torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_loads_as_weights_only_and_carries_its_format(tmp_path):
    module, trainer, path = make_module(loss="state", truncation=3), make_trainer(), tmp_path / "a"
    trainer.fit(module, learning.EpisodeDataModule(make_episodes()))
    trainer.save_checkpoint(path)

    def load():
        fresh = make_module(1)
        parts = {"cell": fresh.filter.cell, "belief": fresh.belief, "encoder": fresh.encoder}
        return learning.FilterModule.load_from_checkpoint(path, weights_only=True, **parts)

    loaded = load()
    torch.testing.assert_close(loaded.state_dict(), module.state_dict())
    assert (loaded.truncation, loaded.hparams.loss) == (3, "state")
    assert isinstance(loaded.belief.mean, geoopt.ManifoldParameter)
    torch.save(torch.load(path, weights_only=True) | {"torch_riukf_format": 2}, path)
    with pytest.raises(ValueError, match="has format 2"):
        load()


def walk(belief=None, **options):
    noise = learning.ScalarNoise(1)
    cell = rk.RiUKFCell(rk.Process(LINE, noise=noise), rk.Sensor(LINE, noise=torch.eye(1)))
    return learning.FilterModule(cell, belief, backend="eager", **options), noise


ORIGIN = rk.Belief(torch.zeros(1), torch.eye(1))
JUMP = learning.Episode(torch.tensor([[30.0]]))


def test_clipping_bounds_the_update():
    module, noise = walk(ORIGIN, optimizer=torch.optim.SGD, lr=1.0, clip=0.25)
    make_trainer().fit(module, learning.EpisodeDataModule([JUMP]))
    assert noise.log_std.item() == pytest.approx(0.25)


@pytest.mark.parametrize("truncation", [None, 1])
def test_a_plateau_scheduler_watches_the_validation_loss(truncation):
    def scheduler(optimizer):
        return torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0)

    # Training on a jump widens the noise, which suits a still sequence worse every epoch.
    module, _ = walk(ORIGIN, lr=0.1, scheduler=scheduler, truncation=truncation)
    trainer = make_trainer(max_epochs=3, num_sanity_val_steps=1)
    trainer.fit(module, learning.EpisodeDataModule([JUMP], [learning.Episode(torch.zeros(1, 1))]))
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.025)


def test_a_gradient_that_is_not_finite_is_skipped_with_a_warning():
    module, noise = walk(ORIGIN, loss=lambda track, batch: torch.inf * track.log_likelihood)
    with pytest.warns(UserWarning, match="update was skipped"):
        make_trainer().fit(module, learning.EpisodeDataModule([JUMP]))
    assert noise.log_std.item() == 0


def test_each_episode_starts_from_its_own_belief_and_can_be_smoothed():
    ys = torch.tensor([[0.0], [8.0]])
    found = [
        learning.Episode(ys, belief=rk.Belief(torch.tensor([m]), torch.zeros(1, 1)))
        for m in (0.0, 5.0)
    ]
    data = learning.EpisodeDataModule(predict=found)
    predictions = learning.predict(make_trainer(), walk(smooth=True)[0], data)
    # The normal equations of the two steps: [[3, −1], [−1, 2]] x = [m + y₁, y₂].
    expected = torch.tensor([[1.6, 4.8], [3.6, 5.8]])
    torch.testing.assert_close(torch.stack([each.mean[:, 0] for each in predictions]), expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: walk(), "neither has"),
        (lambda: walk(ORIGIN, loss="mse"), "loss must be"),
        (lambda: walk(ORIGIN, loss="state"), "need episodes with a truth"),
        (lambda: walk(ORIGIN, loss=lambda track, batch: track.mean.sum()), "each step"),
        (lambda: walk(ORIGIN, encoder=lambda ys, us: ys), r"return \(ys, us\)"),
        (lambda: walk(ORIGIN, truncation=0), "truncation"),
        (lambda: walk(rk.Belief(nn.Parameter(torch.zeros(1)), torch.eye(1))), "LearnableBelief"),
        (lambda: [make_module(optimizer=torch.optim.Adam)], "off its manifold"),
        (lambda: [walk(ORIGIN)[0].requires_grad_(False)], "nothing to learn"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make_trainer().fit(make()[0], learning.EpisodeDataModule([JUMP]))


if __name__ == "__main__":
    torch.save(session(2), Path(sys.argv[1]))
