"""Writes a small C program that runs an exported filter, and checks it against `eager`."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tree import flatten, map_tensors
from torch_riukf.export.structs import initialiser
from torch_riukf.export.traced_cell import TracedCell
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.steps import unwrap_single_sensor

_STEPS, _MISSING_STEP = 4, 2
_TOLERANCES = {torch.float32: "2e-3f", torch.float64: "1e-8"}

_EXAMPLE = """\
/* How to use the filter, with a check against values that torch-riukf has recorded.
 *
 *     cc -std=c99 -O2 {name}.c {name}_example.c -lm -o {name}_example && ./{name}_example
 */
#include <math.h>
#include <stdio.h>

#include "{name}.h"

#define COUNT(array) (sizeof(array) / sizeof(array)[0])

static const {name}_input u = {u};

static const {name}_measurement ys[] = {{
    {ys},
}};

static const struct {{
    {name}_real mean[{mean_size}], covariance[{covariance_size}];
    int32_t status[1];
}} recorded[] = {{
    {recorded},
}};

/* Whether two arrays agree to a small part of their largest number. */
static int agree(const {name}_real *found, const {name}_real *expected, size_t count) {{
    {name}_real largest = 0;
    for (size_t i = 0; i < count; ++i)
        if (fabs{f}(expected[i]) > largest) largest = fabs{f}(expected[i]);
    for (size_t i = 0; i < count; ++i) {{
        const int is_near = fabs{f}(found[i] - expected[i]) <= {tolerance} * largest;
        if (isfinite(expected[i]) ? !is_near : isfinite(found[i])) return 0;
    }}
    return 1;
}}

int main(void) {{
    {name}_belief belief;
    {name}_{start};
    for (size_t k = 0; k < COUNT(ys); ++k) {{
        const int32_t status = {name}_step(&belief, &ys[k], &u);
        if (status != recorded[k].status[0] ||
            !agree(belief.mean, recorded[k].mean, COUNT(belief.mean)) ||
            !agree(belief.covariance, recorded[k].covariance, COUNT(belief.covariance))) {{
            printf("Step %d differs from the recorded one.\\n", (int)k);
            return 1;
        }}
    }}
    printf("All %d steps agree with the recorded ones.\\n", (int)COUNT(ys));
    return 0;
}}
"""


def example_source(traced: TracedCell, name: str) -> str:
    """Run a few steps on `eager`, and return the C program that repeats and checks them."""
    belief, ys, recorded = traced.belief, [], []
    for step in range(_STEPS):
        y = (
            _missing_measurements(traced)
            if step == _MISSING_STEP
            else _likely_measurements(traced, belief, step)
        )
        if step == 0 and traced.initializer is not None:
            belief = traced.first_belief(y, traced.u)
        track = _step(traced, belief, y)
        belief = track.final
        ys.append(initialiser(flatten(y)[0], "    "))
        recorded.append(initialiser([belief.mean, belief.covariance, track.status], "    "))
    return _EXAMPLE.format(
        name=name,
        start="init(&belief)" if traced.initializer is None else "start(&belief, &ys[0], &u)",
        u=initialiser([field.value for field in traced.inputs]),
        ys=",\n    ".join(ys),
        recorded=",\n    ".join(recorded),
        mean_size=belief.mean.numel(),
        covariance_size=belief.covariance.numel(),
        tolerance=_TOLERANCES[traced.dtype],
        f="f" * (traced.dtype == torch.float32),
    )


def _step(traced: TracedCell, belief: Belief, y: Any) -> Any:
    """Take one step on `eager`, and return its track."""
    ukf = RiUKF(traced.cell, "eager", on_failure="ignore")
    return ukf(belief, *map_tensors(lambda tensor: tensor[None], (y, traced.u)), keep="all")


def _missing_measurements(traced: TracedCell) -> Any:
    return map_tensors(lambda y: torch.full_like(y, math.nan), traced.y)


def _likely_measurements(traced: TracedCell, belief: Belief, step: int) -> Any:
    """Make measurements near the predicted ones, since the user's example may be any numbers."""
    forecast, ys = (
        _step(traced, belief, _missing_measurements(traced)).innovation,
        dict[str, Tensor](),
    )
    for name, sensor in traced.system.sensors.items():
        expected = forecast[name] if isinstance(forecast, dict) else forecast
        std = expected.covariance[0].diagonal().sqrt()
        deviation = (1 + step + 2 * torch.arange(len(std)).to(std)).sin() / 2
        ys[name] = sensor.transform.target.plus(expected.predicted[0], deviation * std)
    return unwrap_single_sensor(ys)
