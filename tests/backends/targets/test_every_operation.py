"""Every operation goes through the targets that `test_fuzz.py` does not run."""

import shutil
import subprocess

import numpy as np
import pytest
import torch

from benchmarks import exported, ptx
from tests.backends import fuzz
from tests.backends.program import catalogue
from torch_riukf._core.hints import user_call
from torch_riukf.backends import Cache, fused
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.targets.c.routine import CRoutine
from torch_riukf.backends.targets.c.source import CSource
from torch_riukf.backends.targets.cuda.target import CudaKernelSet
from torch_riukf.backends.trace.staleness import StepCheck

MAIN = """
#include <stdio.h>
static char given[{given}], found[{found}];
int main(void) {{
    while (fread(given, sizeof given, 1, stdin)) {{
{body}
        fwrite(found, sizeof found, 1, stdout);
    }}
    return 0;
}}
"""


def every_operation(dtype, finish=list):
    """A step that applies each operation to special values, and its plan."""
    *inputs, weight = fuzz.draw_inputs(torch.Generator().manual_seed(0), dtype, special=1)
    ordinary = fuzz.draw_inputs(torch.Generator().manual_seed(0), dtype, special=0)
    ordinary[0] /= 10  # so that no operation raises while it is traced

    def step(carry, values):
        a, b, c, i, j, k, m = values
        named = {"a": a, "b": b, "c": c, "i": i, "j": j, "k": k, "m": m, "n": ~m, "w": weight}
        results = [
            user_call(operation, *[named[letter] for letter in fuzz.letters_of(operation)])[:, :1]
            for operation in catalogue.OPERATIONS.values()
        ]
        return carry, finish(results)

    problem = Problem(step, weight.new_zeros(fuzz.FILTERS), None, 1, (fuzz.FILTERS,))
    plan = fused.prepare(
        StepCheck(problem._replace(inputs=[t[None] for t in ordinary[:-1]]), Cache())
    )
    return problem._replace(inputs=[t[None] for t in inputs]), plan


def as_rows(tensors):
    return [tensor.reshape(fuzz.FILTERS, -1).numpy().view(np.uint8) for tensor in tensors]


def addresses(name, rows):
    ends = np.cumsum([0, *[each.shape[1] for each in rows]])
    return [f"{name} + {start}" for start in ends[:-1]], ends


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_c_gives_what_the_kernel_gives_with_no_undefined_behaviour(tmp_path):
    problem, plan = every_operation(torch.float32)
    carry, outputs = fused.run(problem, plan)
    given, expected = as_rows([problem.carry, *problem.inputs]), as_rows([carry, *outputs])
    (sources, sizes), (targets, ends) = addresses("given", given), addresses("found", expected)
    source, shared = CSource(), [each.tensor for each in plan.trace.captured]
    body = "\n".join(CRoutine(source, "all", plan.trace.forward, shared).body(sources, targets))
    main = MAIN.format(given=sizes[-1], found=ends[-1], body=body)
    (tmp_path / "all.c").write_text(source.text() + main)
    flags = [*exported.STRICT, "-fsanitize=undefined", "-fno-sanitize-recover=all"]
    exported.run("gcc", *flags, "all.c", "-lm", folder=tmp_path)
    data = subprocess.check_output(tmp_path / "a.out", input=np.hstack(given).tobytes())

    rows = np.frombuffer(data, np.uint8).reshape(fuzz.FILTERS, -1)
    for name, right, start, end in zip(
        catalogue.OPERATIONS, outputs, ends[1:], ends[2:], strict=False
    ):
        found = torch.from_numpy(rows[:, start:end].copy()).view(right.dtype).view(right.shape)
        # Without a fused multiply-add, sums of huge values cancel and overflow in another way.
        compared = slice(None if name in catalogue.EXACT else 4)
        torch.testing.assert_close(found[0, compared], right[0, compared], equal_nan=True, msg=name)


@pytest.mark.skipif(not shutil.which("ptxas"), reason="needs ptxas")
def test_nvidias_assembler_takes_the_ptx():
    # A launch cannot move so many tensors one by one.
    joined = every_operation(torch.float64, lambda each: torch.cat([r.double() for r in each], 1))
    graph = joined[1].trace.forward
    code = CudaKernelSet(graph, torch.device("cuda")).code(1)[1]
    assert b".extern" not in code
    assert ptx.assemble(code, "sm_80").registers <= 255
