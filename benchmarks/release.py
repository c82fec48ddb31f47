"""This checkout beside the first release, each case in a new process with an empty cache."""

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import cases
from benchmarks.measure import Measurement, Row

RELEASE = "a3ccad7"
ROOT = Path(__file__).parents[1]


def release(device: str) -> Iterator[Row]:
    """Builds and runs on `fused`, beside the first release. It needs the git history."""
    chosen = os.environ.get("RIUKF_CASES")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name in chosen.split(";") if chosen else cases.CASES:
            for runner, folder in ((RELEASE, old), ("this checkout", str(ROOT))):
                with tempfile.TemporaryDirectory() as cache:
                    environment = {**os.environ, "PYTHONPATH": folder, "RIUKF_CACHE": cache}
                    command = [sys.executable, "-P", cases.__file__, name]
                    output = subprocess.check_output(command, env=environment)
                filters, steps, seconds, first = json.loads(output)
                yield Row(name, runner, filters, steps, Measurement(seconds, first, math.nan))
