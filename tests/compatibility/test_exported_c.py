"""A C program that was written against an exported filter builds with every later export."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torch_riukf as rk
from benchmarks import exported
from tests.references import close


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_the_first_caller(tmp_path):
    line, one = rk.manifolds.Euclidean(1), torch.ones(1, 1, dtype=torch.float64)
    sensors = {"gps": rk.Sensor(line, None, one), "radar": rk.Sensor(line, None, 5 * one)}
    cell = rk.RiUKFCell(rk.Process(line, lambda x, u: x + u["push"], one), sensors)
    y, u = dict.fromkeys(sensors, one[0]), {"push": one[0]}
    rk.export_c(cell, rk.Belief(0 * one[0], one), y, u, tmp_path, name="walk")
    caller = Path(__file__).with_name("stored") / "caller-1.c"
    exported.run("gcc", *exported.STRICT, "-I.", "walk.c", caller, "-lm", folder=tmp_path)
    rows = np.loadtxt(exported.run("./a.out", folder=tmp_path).splitlines())
    kalman = [[4, 2 / 3], [6, 5 / 3], [4.5, 1.25], [4, 0.5], [norm.logpdf(2, 0, 2**0.5), 0]]
    close(rows, np.c_[np.zeros(5), kalman], 1e-12)
