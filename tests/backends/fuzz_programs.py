"""Runs random training programs on each back end, and compares them with `eager`.

A program is a seeded sequence of calls, backward passes, optimiser steps and changes to the model.
Values, gradients and side effects must all agree. Usage: python -m tests.backends.fuzz_programs
[count [first seed]]
"""

import collections
import contextlib
import random
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import torch
from torch.nn.utils import parametrize

import torch_riukf as rk
from tests.backends.models import CELLS, EYE, F64, FEATURES, ROUTES, Model, make_cell
from torch_riukf.backends.auto import budget, choice

ACTIONS = 14
# On request, `fused` runs a function that writes to Python objects, and calls it less often.
WRITES_STATE = ("with_rare_counter", "with_log")


class Program:
    """One run of a program. `log` gets all that it could observe."""

    skips_logging = False

    def __init__(self, seed, backend, folder):
        self.rng, self.backend, self.log, self.used = random.Random(seed), backend, [], []
        rng = self.rng
        torch.manual_seed(seed)
        self.data = torch.Generator().manual_seed(seed)
        feature, self.kind = rng.choice(FEATURES), rng.choice(CELLS)
        feature = feature if self.kind == "plain" or rng.random() < 0.3 else "plain"
        read, self.write = rng.choice(list(ROUTES.values()))(folder)
        self.write(0.3)
        self.model = Model(feature, read)
        self.model.is_on = rng.random() < 0.6
        self.cell = make_cell(self.model, self.kind)
        self.optimizer = torch.optim.AdamW(self.cell.parameters(), 0.05, eps=1e-3, weight_decay=0.1)
        self.batch, self.losses, self.hooks = rng.choice([1, 3, 3, 70]), [], []
        self.keep = rng.choice(["beliefs"] * 5 + ["all", "final"])

    def run(self):
        changes = [each for name, each in vars(Program).items() if name.startswith("change_")]
        for _ in range(ACTIONS):
            draw = self.rng.random()
            action = Program.call if draw < 0.4 else Program.backward if draw < 0.6 else None
            action = action or (Program.stream if draw < 0.62 else self.rng.choice(changes))
            action(self)
            effects = [list(self.model.events), self.model.count, self.model.clock.clone()]
            self.log.append((f"effects of {action.__name__}", [*effects, torch.get_rng_state()]))

    def arguments(self, steps):
        ys = torch.randn(steps, self.batch, 2, dtype=F64, generator=self.data)
        ys[self.rng.randrange(steps), 0, 1] = torch.nan
        memory = torch.zeros(1, dtype=F64) if self.kind == "memory" else None
        us = {"offset": 0 * ys + 0.1} if self.kind == "padded" else None
        return rk.Belief(torch.full((2,), 0.1, dtype=F64), EYE, memory=memory), ys, us

    def call(self):
        rng, ukf = self.rng, rk.RiUKF(self.cell, self.backend)
        arguments, how = self.arguments(rng.choice([1, 2, 3, 5, 5])), rng.random()
        modes = [torch.no_grad, torch.inference_mode, *[contextlib.nullcontext] * 6]
        with rng.choice(modes)(), parametrize.cached() if how < 0.3 else contextlib.nullcontext():
            if how < 0.85:
                track = ukf(*arguments, keep=self.keep)
            elif how < 0.9:
                track = ukf.smooth(*arguments)
            else:
                fast = {name: 0.9 * each for name, each in ukf.named_parameters()}
                track = torch.func.functional_call(ukf, fast, arguments, {"keep": self.keep})
        results = [track.log_likelihood, track.final.mean, track.final.covariance]
        results += [] if track.final.memory is None else [track.final.memory]
        self.log.append(("call", [*results, track.status, [t.requires_grad for t in results]]))
        self.used.append(track.backend)
        if (loss := rng.choice(results).sin().sum()).requires_grad:
            self.losses.append(loss)
        arguments[1].data.zero_()  # as a loader does that fills one buffer again and again

    def backward(self):
        if not self.losses:
            return
        loss, self.losses = sum(self.losses), []
        parameters = [each for each in self.cell.parameters() if each.requires_grad]
        if self.rng.random() < 0.25 and self.kind != "own manifold":
            found = torch.autograd.grad(loss, parameters, create_graph=True, allow_unused=True)
            loss = loss + sum(each.square().sum() for each in found if each is not None).log1p()
        self.optimizer.zero_grad()
        loss.backward()
        self.log.append(("gradients", [p.grad if p.grad is None else +p.grad for p in parameters]))
        self.optimizer.step()

    def stream(self):
        belief, ys, us = self.arguments(4)
        stream = rk.RiUKF(self.cell, self.backend).stream(belief)
        for k, y in enumerate(ys):
            self.log.append(("stream", [+stream(y, us and {"offset": us["offset"][k]}).mean]))
            stream.belief.mean[0] += 0.1
            if self.kind != "own manifold":
                self.change_number()
        self.used.append(f"{stream.backend} stream")

    def change_number(self):
        # A backward pass of the user's that reads it must see the value of the forward pass.
        if not self.losses or self.model.feature != "with_scaled_gradient":
            self.write(self.rng.choice([0.5, 1.0, self.rng.uniform(0.1, 1)]))

    change_number_again = change_number

    def change_feature(self):
        self.model.is_on = not self.model.is_on

    def change_mode(self):
        self.model.train(not self.model.training)

    def change_buffer(self):
        self.rng.choice([self.model.centre, self.model.centre.data]).add_(0.2)

    def change_indices(self):
        self.model.order = self.model.order.flip(0)

    def change_noise(self):
        if self.rng.random() < 0.5:
            self.cell.sensor.noise = self.rng.uniform(0.1, 1) * EYE
        else:
            self.cell.sensor.noise_covariance.mul_(1.5)

    def change_what_trains(self):
        if not self.losses:
            self.model.layer.requires_grad_(not self.model.layer.weight.requires_grad)

    def change_hooks(self):
        layer, events = self.model.layer, self.model.events
        if self.hooks:
            self.hooks.pop().remove()
        elif (draw := self.rng.random()) < 0.3 and not self.skips_logging:
            self.hooks.append(layer.register_forward_hook(lambda *_: events.append("forward")))
        elif draw < 0.6:
            self.hooks.append(layer.register_full_backward_hook(lambda *_: events.append("back")))
        elif layer.weight.requires_grad:
            self.hooks.append(
                layer.weight.register_hook(lambda g: events.append("weight") or g / 2)
            )

    def change_batch(self):
        self.batch = self.rng.choice([1, 3, 70])

    def change_cell(self):
        self.cell = rk.RiUKFCell(
            self.cell.process, self.cell.sensor, memory=self.cell.memory, mean_iterations=1
        )


@contextlib.contextmanager
def kernels_at_once(decide=lambda job: True):
    """Let `auto` build every kernel at once, and try `fused` whenever `decide` says so."""
    with (
        mock.patch.object(budget, "TRACE_SECONDS", 0.0),
        mock.patch.object(budget.CompileBudget, "affords", return_value=True),
        mock.patch.object(budget.CompileBudget, "is_worth_a_check", side_effect=decide),
        mock.patch.object(choice, "_prefers_steps", return_value=False),
    ):
        yield


def is_same(ours, theirs):
    if isinstance(theirs, torch.Tensor) and isinstance(ours, torch.Tensor):
        ours, theirs = ours.detach().double(), theirs.detach().double()
        scale = 1 + float(theirs.abs().nan_to_num().max())
        return ours.shape == theirs.shape and torch.allclose(ours, theirs, 0, 1e-8 * scale, True)
    return type(ours) is type(theirs) and ours == theirs


def check(seed, counts):
    """Return the first difference from `eager` in one program, or None."""
    backend, coin = ("auto", "auto", "fused", "staged")[seed % 4], random.Random(seed)
    programs, errors = [], []
    for name in ("eager", backend):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            programs.append(program := Program(seed, name, Path(folder)))
            program.skips_logging = backend == "fused"
            if backend == "fused" and program.model.feature in WRITES_STATE:
                program.model.feature = "plain"
            try:
                with kernels_at_once(lambda job: coin.random() < 0.85):
                    program.run()
                errors.append(None)
            except Exception as error:
                errors.append(error)
    reference, ours = programs
    counts.update(ours.used)
    label = f"seed {seed}, {backend}, {ours.model.feature}, {ours.kind}"
    for k, ((name, expected), (_, found)) in enumerate(zip(reference.log, ours.log, strict=False)):
        if wrong := [
            i for i, pair in enumerate(zip(found, expected, strict=True)) if not is_same(*pair)
        ]:
            i = wrong[0]
            return f"{label}: entry {k}, {name}, item {i}: {found[i]} is not {expected[i]}"[:600]
    if errors[0] is not None:
        return f"{label}: the program itself fails: {errors[0]!r}"
    if backend == "fused" and isinstance(errors[1], rk.LoweringError):
        counts["refused by fused"] += 1
    elif errors[1] is not None:
        return f"{label}: after entry {len(ours.log)}: {errors[1]!r}"
    return None


def main(count=1000, first=0):
    counts, failures = collections.Counter(), 0
    for seed in range(first, first + count):
        if difference := check(seed, counts):
            failures += 1
            print(difference, flush=True)
    print(f"{failures} of {count} programs differ from eager. Their calls: {dict(counts)}")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
