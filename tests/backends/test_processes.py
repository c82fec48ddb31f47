"""The disk cache, and what only a process of its own can show."""

import os
import signal
import subprocess
import sys
import time

import pytest

from torch_riukf.backends.targets import disk_cache

SCRIPT = """
import logging, signal, sys, torch, torch_riukf as rk
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
logging.basicConfig(level=logging.INFO)
line, one = rk.manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
cell = rk.RiUKFCell(rk.Process(line, None, one), rk.Sensor(line, lambda x, u: 1 - x, one))
ukf, belief = rk.RiUKF(cell, "fused"), rk.Belief(one[0], one)
print(f"{ukf(belief, one, keep='final').final.mean.item():.12f}", flush=True)
heavy = {"lightning", "hydra", "matplotlib", "pandas", "torch._dynamo", "sympy"}
assert not heavy & set(sys.modules)
if sys.argv[1:]:
    ukf(belief, one.expand(10**12, 1), keep="final")
"""


def start(cache, *arguments):
    # No compiler can be found, and none is needed.
    environment = {**os.environ, "RIUKF_CACHE": str(cache), "PATH": ""}
    command = [sys.executable, "-c", SCRIPT, *arguments]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def log_of(process):
    output, log = process.communicate(timeout=300)
    assert (process.returncode, output.strip()) == (0, "0.333333333333"), log
    return log


def test_the_cache_survives_a_race_and_damage(tmp_path):
    for process in [start(tmp_path), start(tmp_path)]:
        log_of(process)
    (entry,) = (tmp_path / "kernels").iterdir()
    assert entry.parent.stat().st_mode & 0o077 == 0
    assert "compiled" not in log_of(start(tmp_path))
    entry.write_bytes(entry.read_bytes()[:-100])
    assert "compiled" in log_of(start(tmp_path))


def test_ctrl_c_stops_a_run(tmp_path):
    process = start(tmp_path, "endless")
    try:
        process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
    finally:
        process.kill()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_trusted(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("RIUKF_CACHE", str(tmp_path))
    disk_cache.write("key", b"code")
    assert disk_cache.read("key") == b"code"
    (tmp_path / "kernels").chmod(0o777)
    assert disk_cache.read("key") is None
    disk_cache.write("key", b"code")
    assert "other users can write" in caplog.text
