"""Ways in which training could go wrong without a word."""

import functools
import math
import warnings

import pytest
import torch
from torch import nn
from torch.optim import SGD, AdamW
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau

import torch_riukf as rk
from tests.learning.training.test_module import (
    JUMP,
    LINE,
    ORIGIN,
    Gradients,
    flat_gradient,
    lightning,
    make_trainer,
    pytestmark,  # noqa: F401
    walk,
)
from torch_riukf import learning

STILL = learning.Episode(torch.zeros(1, 1))


class Cubic(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.1))

    def forward(self, x, u):
        return x - self.gain * x**3


def cubic(**options):
    process = rk.Process(LINE, Cubic(), learning.ScalarNoise(1, 0.3))
    cell = rk.RiUKFCell(process, rk.Sensor(LINE, noise=learning.ScalarNoise(1)))
    return learning.FilterModule(cell, backend="eager", on_failure="ignore", **options)


def sound_and_diverging(count):
    ys = 0.5 * torch.randn(8, count, 1)
    sound = learning.episodes(ys, truth=0.9 * ys, belief=rk.Belief(torch.zeros(1), torch.eye(1)))
    far = rk.Belief(torch.tensor([30.0]), torch.eye(1))
    return sound, learning.Episode(torch.full((8, 1), math.nan), None, None, far)


@pytest.mark.parametrize("loss", ["innovation", "geodesic", "state"])
def test_a_diverging_episode_is_left_out_and_counted(loss):
    sound, diverging = sound_and_diverging(29)
    expected, found = cubic(loss=loss), cubic(loss=loss)
    alone, trainer = make_trainer(max_epochs=2), make_trainer(max_epochs=2)
    alone.fit(expected, learning.EpisodeDataModule(sound, sound))
    every = [*sound[:4], diverging, *sound[4:]]
    with pytest.warns(UserWarning, match=r"1 of the (train|val) episodes diverged \(ids 4\)"):
        trainer.fit(found, learning.EpisodeDataModule(every, every))
    assert abs(found.filter.cell.process.f.gain - 0.1) > 0.01
    torch.testing.assert_close(list(found.parameters()), list(expected.parameters()))
    counts = {"train_diverged": torch.tensor(1.0), "val_diverged": torch.tensor(1.0)}
    torch.testing.assert_close(dict(trainer.callback_metrics), alone.callback_metrics | counts)


@pytest.mark.filterwarnings("ignore:.*diverged")
def test_an_episode_that_diverges_in_a_later_window_spoils_no_update():
    sound, diverging = sound_and_diverging(3)
    module, gradients = cubic(truncation=2, lr=0.0, clip=None), Gradients()
    trainer = make_trainer(callbacks=[gradients])
    trainer.fit(module, learning.EpisodeDataModule([diverging, *sound]))
    batch = learning.collate(sound)
    track = module(batch.window(6, 2), module(batch.window(0, 6)).final.detach())
    last = flat_gradient(learning.innovation_loss(track), module)
    torch.testing.assert_close(gradients.seen[-1], last)
    assert torch.stack(gradients.seen).isfinite().all()
    assert trainer.callback_metrics["train_diverged"] == 1


@pytest.mark.filterwarnings("ignore:.*episodes diverged .ids")
def test_a_batch_with_nothing_left_changes_no_weight():
    module, trainer = cubic(optimizer=functools.partial(AdamW, weight_decay=1.0)), make_trainer()
    with pytest.warns(UserWarning, match="skipped, as all its episodes diverged"):
        trainer.fit(module, learning.EpisodeDataModule([sound_and_diverging(1)[1]]))
    assert module.filter.cell.process.f.gain == torch.tensor(0.1)
    assert trainer.callback_metrics["train_loss"].isnan()


@pytest.mark.parametrize(
    ("options", "lr"),
    [
        ({"optimizer": functools.partial(AdamW, lr=1e-4)}, 1e-4),
        ({"optimizer": lambda parameters: AdamW(parameters, lr=1e-4)}, 1e-4),
        ({"optimizer": lambda parameters, lr=1e-4: AdamW(parameters, lr)}, 1e-4),
        ({"optimizer": functools.partial(AdamW, eps=1e-9)}, 1e-2),
        ({"optimizer": functools.partial(AdamW, eps=1e-9), "lr": 0.5}, 0.5),
    ],
)
def test_the_learning_rate_is_the_one_that_the_user_gave(options, lr):
    module, noise = walk(ORIGIN, **options)
    make_trainer().fit(module, learning.EpisodeDataModule([JUMP]))
    # Adam's first step has the length of its rate.
    assert noise.log_std.item() == pytest.approx(lr, rel=1e-4)


def test_two_learning_rates_are_warned_of():
    with pytest.warns(UserWarning, match=r"lr=0.01 takes the place of .* lr=0.0001"):
        module, _ = walk(ORIGIN, lr=0.01, optimizer=functools.partial(AdamW, lr=1e-4))
    assert module.lr == 0.01


HALVE = functools.partial(ExponentialLR, gamma=0.5)
PLATEAU = functools.partial(ReduceLROnPlateau, factor=0.5, patience=0)


@pytest.mark.parametrize("truncation", [None, 1])
@pytest.mark.parametrize(
    ("scheduler", "halvings"),
    [
        (lambda o: {"scheduler": HALVE(o), "interval": "step"}, 8),
        (lambda o: {"optimizer": o, "lr_scheduler": {"scheduler": HALVE(o), "frequency": 2}}, 2),
        ({"scheduler": HALVE, "interval": "step", "frequency": 2}, 4),
        # The training loss falls in every epoch, and the validation loss rises.
        (lambda o: {"scheduler": PLATEAU(o), "monitor": "val_loss"}, 3),
        ({"scheduler": PLATEAU, "monitor": "train_loss"}, 0),
        ({"scheduler": functools.partial(PLATEAU, mode="max"), "monitor": "train_loss"}, 3),
    ],
)
def test_a_scheduler_may_be_lightnings_dict(scheduler, halvings, truncation):
    module, _ = walk(ORIGIN, lr=0.1, scheduler=scheduler, truncation=truncation)
    trainer = make_trainer(max_epochs=4)
    trainer.fit(module, learning.EpisodeDataModule([JUMP, JUMP], [STILL], batch_size=1))
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.1 / 2**halvings)


def test_a_plateau_scheduler_needs_no_validation_and_names_an_unknown_metric():
    module, _ = walk(ORIGIN, lr=0.1, scheduler=functools.partial(PLATEAU, mode="max"))
    trainer = make_trainer(max_epochs=3)
    trainer.fit(module, learning.EpisodeDataModule([JUMP]))
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.025)
    module, _ = walk(ORIGIN, scheduler={"scheduler": PLATEAU, "monitor": "los"})
    with pytest.raises(ValueError, match=r"watches 'los'.*train_loss"):
        make_trainer().fit(module, learning.EpisodeDataModule([JUMP]))


def test_a_plateau_scheduler_resumes_where_it_was(tmp_path):
    def train(checkpoint=None, **options):
        module, noise = walk(ORIGIN, lr=0.1, scheduler=PLATEAU)
        data = learning.EpisodeDataModule([JUMP], [STILL])
        make_trainer(max_epochs=4, **options).fit(module, data, ckpt_path=checkpoint)
        return noise.log_std.item()

    saver = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    assert train(callbacks=[saver], enable_checkpointing=True) == train(tmp_path / "epoch=1.ckpt")


class Gain(nn.Module):
    def __init__(self, on):
        super().__init__()
        self.on, self.gain = on, nn.Parameter(torch.ones(()))

    def forward(self, ys, us):
        return (self.gain * ys, us) if self.on == "ys" else (ys, self.gain * torch.ones_like(ys))


@pytest.mark.parametrize(
    ("on", "loss", "frozen", "warned"),
    [
        ("ys", "innovation", False, True),
        ("ys", "innovation", True, False),
        ("ys", "state", False, False),
        ("us", "innovation", False, False),
    ],
)
def test_an_encoder_that_could_shrink_the_data_is_warned_of(on, loss, frozen, warned):
    module, _ = walk(ORIGIN, encoder=Gain(on).requires_grad_(not frozen), loss=loss)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make_trainer().fit(module, learning.EpisodeDataModule([JUMP._replace(truth=JUMP.ys)]))
    assert any("loss='state' or loss='geodesic'" in str(w.message) for w in caught) == warned


@pytest.mark.parametrize(
    "parts",
    [
        {"belief": ORIGIN, "encoder": lambda ys, us: (ys.cumsum(0), us)},
        {"belief": ORIGIN, "encoder": lambda ys, us: (ys.flip(0).cumsum(0).flip(0), us)},
        {"belief": ORIGIN, "encoder": lambda ys, us: (ys, ys.mean(0, keepdim=True))},
        {"belief": lambda ys, us: rk.Belief(ys.mean(0), torch.eye(1))},
    ],
)
def test_truncation_leaves_the_encoder_and_the_start_their_context(parts):
    process = rk.Process(LINE, lambda x, u: x if u is None else x + u, learning.ScalarNoise(1))
    cell = rk.RiUKFCell(process, rk.Sensor(LINE, noise=torch.eye(1)))
    module = learning.FilterModule(cell, **parts, truncation=4, lr=0.0, backend="eager")
    found, trainer = learning.episodes(3 * torch.randn(11, 2, 1)), make_trainer()
    trainer.fit(module, learning.EpisodeDataModule(found, found))
    scores = trainer.callback_metrics
    torch.testing.assert_close(scores["train_loss"], scores["val_loss"])


def test_an_encoder_of_single_steps_is_trained_on_windows_alone():
    steps, encoder = [], Gain("us")
    encoder.register_forward_hook(lambda m, given, _: steps.append((len(given[0]), m.training)))
    module, _ = walk(ORIGIN, encoder=encoder, truncation=4)
    make_trainer().fit(module, learning.EpisodeDataModule(learning.episodes(torch.randn(11, 2, 1))))
    assert [count for count, training in steps if training] == [4, 4, 3]


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_half_precision_is_refused_by_name(precision):
    with pytest.raises(ValueError, match=f"precision='{precision}'"):
        make_trainer(precision=precision).fit(walk(ORIGIN)[0], learning.EpisodeDataModule([JUMP]))


def test_a_callback_sees_the_scores_of_the_epoch_that_ends():
    seen = {"train_loss": [], "val_loss": [], "test_loss": []}

    def note(name):
        return lambda trainer, _: seen[name].append(float(trainer.callback_metrics[name]))

    watcher = lightning.pytorch.callbacks.LambdaCallback(
        on_train_epoch_end=note("train_loss"),
        on_validation_epoch_end=note("val_loss"),
        on_test_epoch_end=note("test_loss"),
    )
    module, _ = walk(ORIGIN, optimizer=SGD, lr=1.0, clip=0.25)
    trainer = make_trainer(max_epochs=2, callbacks=[watcher])
    data = learning.EpisodeDataModule([JUMP], [JUMP], [JUMP])
    trainer.fit(module, data)
    trainer.test(module, data, verbose=False)
    # Each update adds 0.25 to the logarithm of the process noise's deviation.
    variances = [2 + math.exp(0.5 * updates) for updates in range(3)]
    losses = [(900 / each + math.log(2 * math.pi * each)) / 2 for each in variances]
    assert seen["train_loss"] == pytest.approx(losses[:2])
    assert seen["val_loss"] == pytest.approx(losses[1:])
    assert seen["test_loss"] == pytest.approx(losses[2:])


def test_no_float64_goes_to_the_device_of_a_float32_module():
    class AsOnAppleGPUs(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if function is torch.Tensor.to and isinstance(args[-1], torch.device):
                assert result.dtype != torch.float64
            return result

    trainer, found = make_trainer(), [JUMP._replace(truth=JUMP.ys)]
    with AsOnAppleGPUs():
        trainer.fit(walk(ORIGIN)[0], learning.EpisodeDataModule(found, found))
    assert trainer.callback_metrics["val_rmse"].isfinite()
