"""Models that change by many routes and have many kinds of side effect, for comparing back ends."""

import dataclasses
import enum
import functools
import os
import types

import geoopt
import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrizations

import torch_riukf as rk

F64 = torch.float64
PLANE, EYE = rk.manifolds.Euclidean(2), torch.eye(2, dtype=F64)
GLOBAL = {}


def by_attribute(folder):
    holder = types.SimpleNamespace()
    return lambda: holder.gain, lambda value: setattr(holder, "gain", value)


def by_global(folder):
    return lambda: GLOBAL["gain"], lambda value: GLOBAL.update(gain=value)


def by_cached_settings(folder):
    settings = functools.lru_cache(dataclasses.make_dataclass("Settings", []))
    return lambda: settings().gain, lambda value: setattr(settings(), "gain", value)


def by_enum_method(folder):
    table = {}

    class Vehicle(enum.Enum):
        CAR = 1

        def gain(self):
            return table[self]

    return Vehicle.CAR.gain, lambda value: table.update({Vehicle.CAR: value})


def by_singleton(folder):
    class Settings:
        def __new__(cls):
            cls.only = vars(cls).get("only") or object.__new__(cls)
            return cls.only

    return lambda: Settings().gain, lambda value: setattr(Settings(), "gain", value)


def by_dict_key(folder):
    table = {(key := type("Key", (), {})()): None}
    return lambda: next(iter(table)).gain, lambda value: setattr(key, "gain", value)


def by_text_file(folder):
    path = folder / "gain.txt"
    return lambda: float(path.read_text()), lambda value: path.write_text(repr(value))


def by_array_file(folder):
    path = folder / "gain.npy"
    return lambda: float(np.load(path)), lambda value: np.save(path, value)


def by_environment(folder):
    name = "RIUKF_TEST_GAIN"
    return lambda: float(os.environ[name]), lambda value: os.environ.update({name: repr(value)})


def by_tensor(folder):
    tensor = torch.zeros((), dtype=F64)
    return tensor.item, tensor.fill_


ROUTES = {name[3:]: each for name, each in globals().items() if name.startswith("by_")}
"""Each makes a pair of functions, which read and write a number."""


class ScaleGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, read):
        ctx.read = read
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.read(), None


class ClipGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.view_as(x)

    @staticmethod
    def backward(ctx, gradient):
        return gradient / gradient.norm().clamp(min=0.1)


class Stretched(rk.manifolds.Manifold):
    """The plane, with a unit of length that is read from elsewhere."""

    dim, point_shape = 2, (2,)

    def __init__(self, read):
        super().__init__()
        self.read = read

    def plus(self, x, c):
        return x + c * self.read()

    def minus(self, y, x):
        return (y - x) / self.read()

    def transport_coordinates(self, x, y, c, step=None):
        return c


class Model(nn.Module):
    """A small network with one special `feature`, which acts while `is_on`."""

    def __init__(self, feature, read):
        super().__init__()
        self.feature, self.read, self.is_on, self.events = feature, read, True, []
        self.layer, self.teacher = nn.Linear(2, 2, dtype=F64), nn.Linear(2, 2, dtype=F64)
        self.normed = parametrizations.weight_norm(nn.Linear(2, 2, dtype=F64))
        self.rows = nn.Parameter(torch.zeros(100, 2, dtype=F64))
        self.register_buffer("centre", torch.zeros(2, dtype=F64))
        self.register_buffer("clock", torch.zeros((), dtype=F64))
        self.register_buffer("order", torch.tensor([1, 0]))
        self.count, self.generator = 0, np.random.default_rng(0)

    def forward(self, x, u):
        y = self.layer(x - self.centre).tanh()
        return 0.8 * x + self.read() * (getattr(self, self.feature)(y) if self.is_on else y)

    def plain(self, y):
        return y

    def with_teacher(self, y):
        with torch.no_grad():
            prior = self.teacher(y)
        return y + prior

    def detached(self, y):
        return y.detach()

    def with_tensor_hook(self, y):
        def clip(gradient):
            self.events.append(gradient.shape)
            return gradient / gradient.norm().clamp(min=0.1)

        if y.requires_grad:
            y.register_hook(clip)
        return y

    def with_dropout(self, y):
        return nn.functional.dropout(y, 0.3, self.training)

    def with_numpy_noise(self, y):
        return y + 0.1 * self.generator.normal()

    def with_buffer(self, y):
        return y + self.clock.add_(0.01)

    def with_rare_counter(self, y):
        self.count += 1
        return y + 0.1 * (self.count // 7)

    def with_log(self, y):
        self.events.append(y.shape)
        return y

    def with_rows(self, y):
        return y + self.rows[: y.shape[-2]]

    def with_batch_size(self, y):
        return y / y.shape[-2]

    def with_scaled_gradient(self, y):
        return ScaleGradient.apply(y, self.read)

    def with_clipped_gradient(self, y):
        return ClipGradient.apply(y)

    def with_weight_norm(self, y):
        return self.normed(y)

    def with_literal(self, y):
        return y @ torch.tensor([[1, self.read()], [0, 1]], dtype=F64)

    def with_array(self, y):
        return y * torch.from_numpy(np.array([1.0, round(self.read())]))

    def with_indices(self, y):
        return y[..., self.order]

    def with_vmap(self, y):
        return torch.func.vmap(lambda point: self.teacher(point).sin())(y)

    def with_inner_gradient(self, y):
        return torch.func.grad(lambda z: self.teacher(z).sin().sum())(y)

    def with_writes(self, y):
        out = torch.zeros_like(y)
        out[..., 0] = y[..., 1] * self.read()
        return out.add_(y)

    def with_branch(self, y):
        return y if y.sum() > 0 else -y


FEATURES = ["plain", "detached", *[name for name in vars(Model) if name.startswith("with_")]]


class Remember(nn.Module):
    """A memory that nothing reads, so that only a loss on the memory itself trains it."""

    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.5, dtype=F64))

    def forward(self, memory, belief, innovation, u):
        return self.rate * (memory + innovation.residual[..., :1])


def make_cell(model, kind):
    """Put a model into a cell of one of the `CELLS`."""
    space = {"own manifold": Stretched(model.read), "stock": geoopt.Euclidean(1)}.get(kind, PLANE)
    noise = rk.learning.DiagonalNoise(2, 0.3).double() if kind == "learned noise" else 0.1 * EYE
    h = (lambda x, u: x + u["offset"]) if kind == "padded" else None
    sensor = rk.Sensor(PLANE, h, 0.2 * EYE)
    memory = Remember() if kind == "memory" else None
    return rk.RiUKFCell(rk.Process(space, model, noise), sensor, memory=memory, mean_iterations=1)


CELLS = ["plain"] * 5 + ["learned noise", "memory", "padded", "own manifold", "stock"]
