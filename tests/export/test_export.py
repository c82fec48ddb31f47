"""An exported filter gives what `eager` gives."""

import functools
import math
import re
import shutil

import pytest
import torch
from torch import nn

import torch_riukf as rk
from benchmarks import cases, exported, workloads
from tests.references import close
from torch_riukf import manifolds
from torch_riukf._core.tree import map_tensors

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")

F32, F64 = torch.float32, torch.float64
SANITISED = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")
LINE, ONE = manifolds.Euclidean(1), torch.eye(1, dtype=F64)


def export(folder, cell, belief, ys, us):
    return rk.export_c(cell, belief, *map_tensors(lambda t: t[0], (ys, us)), folder)


def with_gaps(job):
    for y in job[2].values() if isinstance(job[2], dict) else [job[2]]:
        y[torch.rand(y.shape) < 0.1] = y[torch.rand(len(y)) < 0.1] = math.nan
    return job


@torch.no_grad()
def check_replay(folder, command, cell, belief, ys, us, tolerance=1e-9, backend="eager"):
    track = rk.RiUKF(cell, backend, on_failure="ignore")(belief, ys, us)
    found = exported.replay(folder, command, ys, us)
    assert list(found.fields)[:2] == ["mean", "covariance"]
    assert found.fields["status"].tolist() == track.status.tolist()
    for name in ("mean", "covariance", "log_likelihood", "mode_probabilities"):
        if (expected := getattr(track, name)) is not None:
            size = max(1, expected.nan_to_num(0, 0, 0).abs().max().item())
            close(found.fields[name].reshape(expected.shape), expected, tolerance * size)
    return found


MODELS = {
    "flat": functools.partial(cases.flat, 6),
    "curved": workloads.curved,
    "inertial": cases.inertial,
    "network": functools.partial(workloads.curved, hidden=32),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_thousand_steps_under_the_sanitisers(name, tmp_path):
    job = cell, belief, ys, us = with_gaps(MODELS[name](1000, (), F64))
    export(tmp_path, *job)
    command = exported.build_for_host(tmp_path, *SANITISED)
    found = check_replay(tmp_path, command, *job, backend="fused").fields

    # `eager` takes all the steps at once, each from the belief that the C had before it.
    starts = [
        torch.cat([first.to(F64)[None], found[name].reshape(-1, *first.shape)[:-1]])
        for name, first in (("mean", belief.mean), ("covariance", belief.covariance))
    ]
    with torch.no_grad():
        track = rk.RiUKF(cell, "eager")(
            rk.Belief(*starts), *map_tensors(lambda t: t[None], (ys, us))
        )
    for name in ("mean", "covariance", "log_likelihood", "status"):
        expected = getattr(track, name)
        close(found[name].reshape(expected.shape), expected, 1e-9 * max(1, expected.abs().max()))


@pytest.mark.skipif(not exported.HAS_EMULATOR, reason="needs arm-none-eabi-gcc and qemu-system-arm")
def test_on_an_emulated_cortex_m4f(tmp_path):
    job = with_gaps(workloads.curved(50, (), F32))
    export(tmp_path, *job)
    host = exported.replay(tmp_path, exported.build_for_host(tmp_path), *job[2:])
    small = check_replay(tmp_path, exported.build_for_cortex(tmp_path), *job, tolerance=1e-4)
    close(small.fields["mean"], host.fields["mean"], 16 * torch.finfo(F32).eps)
    flash, static = exported.sizes_on_cortex(tmp_path)
    assert flash <= 64 * 1024
    assert 0 < small.stack_bytes <= 8 * 1024 - static
    # Arithmetic in double would be calls of these helpers.
    needed = exported.run("arm-none-eabi-nm", "filter.o", folder=tmp_path)
    assert not re.findall(r"__aeabi_(?:d|\w+2d)\w*|malloc| [bBdDC] ", needed)


class Adapt(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRUCell(1, 2)

    def forward(self, memory, belief, innovation, u):
        return self.gru(innovation["range"].residual, memory)


def two_sensors(gain=0.9, **options):
    """With inputs of every type, a gate, and an index that can be out of range."""
    table = torch.tensor([0.0, 0.1, -0.2], dtype=F64)

    def f(x, u):
        return gain * x.sin() + table[u["gear"] * 3 // 3] + u["push"] * u["on"]

    def noise(x, u):
        return 0.1 * (1 + u["memory"][..., :1, None] ** 2) if "memory" in u else 0.1 * ONE

    sensors = {
        "range": rk.Sensor(LINE, None, noise, gate=0.99),
        "angle": rk.Sensor(manifolds.Circle(), lambda x, u: 2 * x, 0.3 * ONE),
    }
    cell = rk.RiUKFCell(rk.Process(LINE, f, 0.05 * ONE), sensors, mean_iterations=3, **options)
    return cell.double()


def samples(steps=30):
    ranges, angles, push = 0.5 * torch.randn(3, steps, 1, dtype=F64)
    ranges[3], angles[4], ranges[5], ranges[6], angles[6] = (
        40.0,
        math.nan,
        math.nan,
        math.nan,
        math.nan,
    )
    us = {"gear": torch.randint(3, (steps, 1)), "push": push, "on": torch.rand(steps, 1) < 0.5}
    return {"range": ranges, "angle": angles}, us


BELIEF = rk.Belief(0.3 * ONE[0], ONE)
BELIEF_WITH_MEMORY = rk.Belief(0.3 * ONE[0], ONE, memory=torch.zeros(2, dtype=F64))
CELLS = {
    "memory": lambda: (two_sensors(memory=Adapt()), BELIEF_WITH_MEMORY),
    "square root": lambda: (two_sensors(square_root=True, redraw=False), BELIEF),
    "modes": lambda: (
        rk.IMMCell([two_sensors(0.9), two_sensors(-0.5)], [[0.9, 0.1], [0.2, 0.8]]).double(),
        BELIEF,
    ),
}


@pytest.mark.parametrize("name", CELLS)
def test_every_kind_of_cell_with_bad_data_and_its_example(name, tmp_path):
    (cell, belief), (ys, us) = CELLS[name](), samples()
    us["push"][8], ys["range"][10] = math.nan, math.inf
    paths = export(tmp_path, cell, belief, ys, us)
    command = exported.build_for_host(tmp_path, *SANITISED)
    found = check_replay(tmp_path, command, cell, belief, ys, us)
    assert found.fields["status"][[8, 10]].tolist() == [rk.Status.NON_FINITE] * 2
    us["gear"][1] = 2**63 - 1
    assert exported.replay(tmp_path, command, ys, us).fields["status"][1] == rk.Status.NON_FINITE

    compiler = ["g++", "-x", "c++", "-std=c++11"] if shutil.which("g++") else ["gcc", "-std=c99"]
    exported.run(*compiler, *exported.STRICT[1:], *paths[1:], "-lm", folder=tmp_path)
    assert "steps agree" in exported.run("./a.out", folder=tmp_path)


@pytest.mark.parametrize("name", CELLS)
def test_separate_calls_after_a_restart(name, tmp_path):
    (cell, belief), (ys, us) = CELLS[name](), samples(8)
    export(tmp_path, cell, belief, ys, us)
    calls = (
        "belief.covariance[0] *= 2, filter_restart(&belief),"
        "filter_correct_angle(&belief, y.angle, &u),"
        "filter_predict(&belief, &u), filter_correct_range(&belief, y.range, &u)"
    )
    found = exported.replay(
        tmp_path, exported.build_for_host(tmp_path, f"-DSTEP=({calls})"), ys, us
    )
    memory = belief.memory
    for k in range(8):
        y, u = map_tensors(lambda t, k=k: t[k], (ys, us))
        belief = cell.correct(
            rk.Belief(belief.mean, 2 * belief.covariance, memory=memory), {"angle": y["angle"]}, u
        )[0]
        belief = cell.correct(cell.predict(belief, u).detach(), {"range": y["range"]}, u)[0]
        close(found.fields["mean"][k], belief.mean, 1e-12)
        close(found.fields["covariance"][k], belief.covariance[0], 1e-12)


def test_a_manifold_whose_maps_are_loops(tmp_path):
    job = cases.drifting(manifolds.Stiefel(3, 2), 4, (), F64)
    job.cell.mean_iterations = 2
    export(tmp_path, *job)
    check_replay(tmp_path, exported.build_for_host(tmp_path), *job)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_start_from_the_first_measurement(dtype, tmp_path):
    space = manifolds.Product(attitude=manifolds.SO3(), at=manifolds.Euclidean(2))
    parts = {name: rk.learning.Select(space, name) for name in space.names}
    sensors = {n: rk.Sensor(h.target, h, 0.01 * torch.eye(h.target.dim)) for n, h in parts.items()}
    cell = rk.RiUKFCell(rk.Process(space, None, 0.01 * torch.eye(5)), sensors, mean_iterations=1)
    start = rk.learning.MeasuredBelief(space, {n: n for n in parts}, 0.2, [1.0, 0, 0, 0, 7, 8])
    nan = math.nan
    ys = {"attitude": [[0, 0.6, 0, 0.8], [0, nan, 0, 1]], "at": [[3, 5], [nan, 4]]}
    ys = {name: torch.tensor(values, dtype=dtype) for name, values in ys.items()}
    export(tmp_path, cell.to(dtype), start.to(dtype), ys, None)
    command = exported.build_for_host(tmp_path, "-DSTEP=filter_start(&belief, &y, &u)")
    found = exported.replay(tmp_path, command, ys, None).fields
    close(found["mean"], [[0, 0.6, 0, 0.8, 3, 5], [1, 0, 0, 0, 7, 4]], 1e-6)
    assert found["status"].tolist() == [0, rk.Status.NON_FINITE]
    close(found["covariance"][1].reshape(5, 5), 0.04 * torch.eye(5), 1e-8)


def simple(f=lambda x, u: x, dtype=F64):
    one = ONE.to(dtype)
    return (
        rk.RiUKFCell(rk.Process(LINE, f, one), rk.Sensor(LINE, None, one)),
        BELIEF.to(dtype),
        one[0],
    )


def test_any_text_becomes_a_distinct_identifier(tmp_path):
    keys = ["class", "NAN", "a.b", "a b", "a_b_2", "3d", "*/ oops /*", "??/\n\\", "größe", "速度"]
    keys += ["int32_t", "filter_real", "__x", "errno", "linux", "x" * 200, "unused"]
    sensors = {key: rk.Sensor(LINE, None, ONE) for key in keys[:8]}
    f = lambda x, u: x + sum(k * u[key] for k, key in enumerate(keys))  # noqa: E731
    cell = rk.RiUKFCell(rk.Process(LINE, f, ONE), sensors)
    ys, us = ({key: torch.randn(3, 1, dtype=F64) for key in group} for group in (sensors, keys))
    paths = export(tmp_path, cell, BELIEF, ys, us)
    check_replay(tmp_path, exported.build_for_host(tmp_path), cell, BELIEF, ys, us)
    names = ("class_", "nan", "a_b", "a_b_2", "a_b_2_2", "value_3d", "oops", "value")
    assert exported.struct(tmp_path, "measurement").names == names
    for language in ("c", "c++")[: 1 + bool(shutil.which("g++"))]:
        exported.run(
            "gcc",
            "-x",
            language,
            "-fsyntax-only",
            *exported.STRICT[1:],
            *paths[1:],
            folder=tmp_path,
        )


def test_two_filters_link_together_and_refuse_fast_math(tmp_path):
    for name in ("left", "Right2"):
        rk.export_c(*simple(dtype=F32), None, tmp_path / "new", name)
    sources = ["left.c", "Right2.c", "left_example.c", "-lm"]
    exported.run(
        "gcc", *exported.STRICT, "-O2", "-Wdouble-promotion", *sources, folder=tmp_path / "new"
    )
    assert "steps agree" in exported.run("./a.out", folder=tmp_path / "new")
    for flag in ("-ffast-math", "-Ofast", "-ffinite-math-only"):
        with pytest.raises(RuntimeError, match="without -ffast-math"):
            exported.run("gcc", flag, "-c", "left.c", folder=tmp_path / "new")


def test_the_example_notices_a_wrong_filter(tmp_path):
    for folder, gain in (("right", 1.0), ("wrong", 1.001)):
        rk.export_c(*simple(lambda x, u, gain=gain: gain * x), None, tmp_path / folder)
    exported.run("gcc", "wrong/filter.c", "right/filter_example.c", "-lm", folder=tmp_path)
    with pytest.raises(RuntimeError, match="Step 0 differs"):
        exported.run("./a.out", folder=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "name", "error", "cause"),
    [
        (simple(lambda x, u: x if x.sum() > 0 else -x), "filter", rk.LoweringError, "in Python"),
        (simple(lambda x, u: nn.functional.dropout(x)), "filter", rk.LoweringError, "random"),
        (simple(lambda x, u: x.double().sin(), F32), "filter", rk.LoweringError, "in float64"),
        ((*simple()[:2], torch.zeros(5, 1)), "filter", ValueError, r"axes \(5,\)"),
        ((rk.RiUKF(simple()[0]), *simple()[1:]), "filter", ValueError, "give its .cell"),
        (simple(), "../up", ValueError, "must be a letter"),
        (simple(), "math", ValueError, "standard header"),
    ],
)
@pytest.mark.filterwarnings("ignore:f mixes")
def test_what_cannot_be_exported_gets_the_cause(arguments, name, error, cause, tmp_path):
    with pytest.raises(error, match=cause):
        rk.export_c(*arguments, None, tmp_path / "out", name)
    assert not list(tmp_path.iterdir())
