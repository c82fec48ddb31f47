"""Lightning's tools on a `FilterModule`, and the optimiser that ends by itself.

Run as a script, this file trains on two processes.
"""

import math
import os
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_riukf as rk
from torch_riukf import learning, manifolds
from torch_riukf.learning.fitting import stages

lightning = pytest.importorskip("lightning")
pytestmark = [
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore:.*(LeafSpec|exists and is not empty)"),
]

LINE, ONE = manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
START = rk.Belief(0 * ONE[0], ONE)


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.a = nn.Parameter(torch.tensor(0.3))

    def forward(self, x, u):
        return self.a * x


class Thaw(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        module.filter.cell.process.f.requires_grad_(trainer.current_epoch >= 1)


def measurements(steps=6, count=32):
    torch.manual_seed(0)
    models = rk.Process(LINE, lambda x, u: 0.8 * x, ONE), rk.Sensor(LINE, None, ONE)
    return rk.simulate(*models, START, steps, batch_shape=count)[1]


def make_module(f=None, **options):
    torch.manual_seed(0)
    process = rk.Process(LINE, f or Decay(), learning.ScalarNoise(1, 2.0))
    cell = rk.RiUKFCell(process, rk.Sensor(LINE, None, ONE))
    return learning.FilterModule(cell, START, **{"backend": "eager"} | options).double()


def make_data(validates=False, **options):
    found = learning.episodes(measurements())
    return learning.EpisodeDataModule(found[:24], found[24:] if validates else None, **options)


def make_trainer(epochs=100, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    return lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet | options)


def fitted(module, data, epochs=100, ckpt_path=None, **options):
    (trainer := make_trainer(epochs, **options)).fit(module, data, ckpt_path=ckpt_path)
    return trainer


def same_weights(first, second, tolerance=0):
    torch.testing.assert_close(
        list(first.parameters()), list(second.parameters()), rtol=0, atol=tolerance
    )


@pytest.mark.parametrize("truncation", [None, 3])
def test_a_layer_that_is_unfrozen_trains_and_resumes(truncation, tmp_path):
    early, late, resumed = (
        make_module(Decay().requires_grad_(k == 0), truncation=truncation) for k in range(3)
    )
    fitted(early, make_data(), 4, callbacks=[Thaw()])
    fitted(late, make_data(), 2, callbacks=[Thaw()]).save_checkpoint(tmp_path / "half.ckpt")
    fitted(resumed, make_data(), 4, tmp_path / "half.ckpt", callbacks=[Thaw()])
    assert resumed.filter.cell.process.f.a > 0.32
    same_weights(resumed, early, 1e-12)


@pytest.mark.parametrize("wrap", [lambda net: net.forward, lambda net: lambda x, u: net(x, u)])
def test_hidden_parameters_are_named(wrap):
    with pytest.warns(UserWarning, match="neither trained nor saved.*Decay.a"):
        fitted(make_module(wrap(Decay())), make_data(), 1)


def test_a_change_of_hparams_counts():
    module = make_module()
    module.hparams.lr, module.hparams.truncation = 0.123, 2
    trainer = fitted(module, make_data(), 1)
    assert (trainer.optimizers[0].param_groups[0]["lr"], trainer.global_step) == (0.123, 3)


def test_lbfgs_works_in_windows():
    module = make_module(optimizer=torch.optim.LBFGS, lr=0.5, truncation=5, clip=None)
    fitted(
        module,
        learning.EpisodeDataModule(learning.episodes(measurements(10, 400)), batch_size=400),
        1,
    )
    assert module.filter.cell.process.f.a.item() == pytest.approx(0.8, abs=0.05)


def test_lr_find_sees_each_rate_once_with_truncation(tmp_path):
    tuner = lightning.pytorch.tuner.Tuner(make_trainer(default_root_dir=tmp_path))
    found = tuner.lr_find(
        make_module(truncation=2), datamodule=make_data(), min_lr=1e-4, num_training=20
    )
    assert len(set(found.results["lr"])) == 20
    assert all(map(math.isfinite, found.results["loss"]))
    assert 1e-3 < found.suggestion() < 1


def test_each_loader_gets_its_own_scores():
    ys, module = measurements(), make_module()
    loaders = [
        DataLoader(learning.episodes(y), 8, collate_fn=learning.collate)
        for y in (ys[:, :8], 3 * ys)
    ]
    scores = make_trainer().validate(module, loaders, verbose=False)[0]
    first, second = (
        -module.filter(START, y).log_likelihood.mean().item() for y in (ys[:, :8], 3 * ys)
    )
    expected = {"val_loss/dataloader_idx_0": first, "val_loss/dataloader_idx_1": second}
    assert scores == pytest.approx(expected | {"val_loss": 0.2 * first + 0.8 * second})


def test_batches_are_formed_by_length():
    found = learning.episodes(measurements(200, 21), lengths=[3] * 10 + [200] + [2] * 10)
    data = learning.EpisodeDataModule(found, predict=found, batch_size=8)
    batches = list(data.train_dataloader())
    assert len(batches) == len(data.train_dataloader()) == 4
    assert sorted(torch.cat([batch.ids for batch in batches]).tolist()) == list(range(21))
    assert sum(batch.ys.numel() for batch in batches) <= 260
    predictions = learning.predict(make_trainer(), make_module(), data)
    assert [len(each.mean) for each in predictions] == [len(each.ys) for each in found]


@pytest.mark.parametrize("options", [{"optimizer": "auto"}, {"loss": "forecast", "horizon": 2}])
@pytest.mark.parametrize("plain_loader", [False, True])
def test_the_module_ends_where_fit_does(options, plain_loader):
    module, other, data = make_module(**options), make_module(), make_data()
    loader = DataLoader(data.splits["train"], 8, collate_fn=lambda items: learning.collate(items))
    trainer = fitted(module, loader if plain_loader else data)
    learning.fit(other.filter, START, measurements()[:, :24], horizon=options.get("horizon"))
    assert trainer.current_epoch <= 3
    assert trainer.limit_train_batches == 1.0
    same_weights(module, other, 1e-5)


@pytest.mark.parametrize("adam", [False, True])
def test_a_staged_training_warns_and_resumes_to_the_same_bits(adam, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "_MAX_BFGS_SIZE", 0 if adam else 100)
    whole, first, second = (
        make_module(loss="forecast", horizon=2, backend="fused") for _ in range(3)
    )
    path = tmp_path / "last.ckpt"
    saver = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, "last")
    with pytest.warns(UserWarning, match="stopped at epoch 1, before it had converged"):
        fitted(first, make_data(True), 1, enable_checkpointing=True, callbacks=[saver])
    trainers = fitted(whole, make_data(True), 3), fitted(second, make_data(True), 3, path)
    same_weights(whole, second)
    assert trainers[0].callback_metrics == trainers[1].callback_metrics
    assert 0.5 < trainers[0].callback_metrics["val_forecast_nees"] < 2
    parts = {"cell": first.filter.cell, "belief": START}
    loaded = learning.FilterModule.load_from_checkpoint(path, weights_only=True, **parts)
    assert (loaded.hparams.optimizer, loaded.objective.horizon) == ("auto", 2)
    # Another optimiser goes on from the weights.
    assert fitted(make_module(lr=0.1), make_data(True), 2, path).current_epoch == 2


@pytest.mark.parametrize(
    ("of_module", "of_trainer"),
    [
        ({"lr": 0.01}, {}),
        ({"truncation": 3}, {}),
        ({}, {"accumulate_grad_batches": 2}),
        ({}, {"max_steps": 3}),
    ],
)
def test_a_setting_about_updates_keeps_its_meaning(of_module, of_trainer):
    module = make_module(loss="forecast", horizon=2, **of_module)
    trainer = fitted(module, make_data(True, batch_size=6), 1, **of_trainer)
    assert type(trainer.optimizers[0]).__name__ == "RiemannianAdam"
    assert 0.005 < math.log(2) - module.filter.cell.process.noise.log_std < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "forecast"},
        {"horizon": 3},
        {"loss": "forecast", "horizon": 3, "smooth": True},
        {"loss": "forecast", "horizon": 3, "truncation": 3},
    ],
)
def test_a_horizon_that_cannot_be_honoured_is_refused(options):
    with pytest.raises(ValueError, match="horizon"):
        make_module(**options)


def train_three_ways(**options):
    """Return the weights from BFGS, from Adam's stages, and from a layer that is unfrozen."""
    modules, size = [], stages._MAX_BFGS_SIZE
    for stages._MAX_BFGS_SIZE in (size, 0):
        modules.append(make_module(loss="forecast", horizon=2, backend="fused"))
        fitted(modules[-1], make_data(True), 2, **options)
    stages._MAX_BFGS_SIZE = size
    modules.append(make_module(Decay().requires_grad_(False)))
    fitted(modules[-1], make_data(), 3, callbacks=[Thaw()], **options)
    return [[p.detach() for p in module.parameters()] for module in modules]


@pytest.mark.filterwarnings("ignore:training was stopped")
def test_two_processes_train_as_one(tmp_path):
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(
        [*command, __file__, tmp_path / "found.pt"], check=True, env=environment, timeout=300
    )
    torch.testing.assert_close(
        torch.load(tmp_path / "found.pt"), train_three_ways(), rtol=0, atol=1e-6
    )


if __name__ == "__main__":
    weights = train_three_ways(strategy="ddp", devices=2)
    if os.environ["RANK"] == "1":
        torch.save(weights, sys.argv[1])
