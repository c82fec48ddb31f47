"""The public functions of an exported filter, and the header that declares them."""

import textwrap
from typing import NamedTuple

import torch

from torch_riukf._core.errors import LoweringError
from torch_riukf._version import __version__
from torch_riukf.backends.targets.c.expressions import TYPES
from torch_riukf.backends.targets.c.routine import Routine
from torch_riukf.backends.targets.c.source import Source
from torch_riukf.export.layout import Field, initialiser
from torch_riukf.export.model import Model, Traced
from torch_riukf.export.names import quoted
from torch_riukf.filtering.status import Status

_HEADER = """\
/* An unscented Kalman filter, written by torch-riukf {version}.
 *
 * It is C99 that also compiles as C++, and it needs only libm. It uses no heap and no global
 * variable, so any number of filters may run at once. Arrays are in row-major order, and the
 * comment on each gives its shape.
 *
 * Memory: {belief_bytes} bytes for a belief, and {constant_bytes} bytes of constants. A call takes
 * {NAME}_WORK_BYTES of the stack, and the compiler adds some hundreds of bytes to that.
 *
 * The state is a point of {space}.
 */
#ifndef {NAME}_H
#define {NAME}_H

#include <stdint.h>

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) || \\
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This filter needs NaN and exact rounding. Compile without -ffast-math and -Ofast."
#endif

#ifdef __cplusplus
extern "C" {{
#endif

#define {NAME}_WORK_BYTES {work_bytes}

/* The bits of the status that a call returns. 0 means that all is well. */
{bits}

typedef {real} {name}_real;

{structs}

{functions}

#ifdef __cplusplus
}}
#endif

#endif
"""


class _Function(NamedTuple):
    signature: str
    comment: str


class Interface:
    """The texts of `name`.h and `name`.c."""

    def __init__(self, model: Model, name: str) -> None:
        self.model, self.name, self._source = model, name, Source()
        self._functions: list[_Function] = []
        self._work_bytes = 0
        self._belief, self._u = f"{name}_belief *belief", f"const {name}_input *u"
        self._y = f"const {name}_measurement *y"
        self._starts()
        if model.has_halves:
            self._halves()
        self._step()

    def source(self) -> str:
        note = f"/* Written by torch-riukf {__version__}. Export the filter again to change it. */"
        return f'{note}\n#include "{self.name}.h"\n\n{self._source.text()}\n'

    def header(self) -> str:
        model, name = self.model, self.name
        inputs = "What drives the models." if model.inputs else "This filter has none: pass NULL."
        structs = [
            ("belief", model.fields, "What the filter knows."),
            ("measurement", model.measurements, 'One step\'s. NaN means "not measured".'),
            ("input", model.inputs, inputs),
        ]
        return _HEADER.format(
            version=__version__,
            name=name,
            NAME=name.upper(),
            real=TYPES[model.dtype],
            space="\n *     ".join(textwrap.wrap(quoted(model.system.space, 400)[1:-1], 66)),
            belief_bytes=sum(field.value.nbytes for field in model.fields),
            constant_bytes=self._source.constant_bytes,
            work_bytes=self._work_bytes,
            bits="\n".join(f"#define {name.upper()}_{bit.name} {bit.value}" for bit in Status),
            structs="\n\n".join(self._struct(*struct) for struct in structs),
            functions="\n\n".join(
                f"{_comment(f.comment)}\n{f.signature};" for f in self._functions
            ),
        )

    def _struct(self, kind: str, fields: list[Field], comment: str) -> str:
        members = [field.declaration(self.name) for field in fields] or ["    char unused;"]
        name = f"{self.name}_{kind}"
        return "\n".join([_comment(comment), f"typedef struct {name} {{", *members, f"}} {name};"])

    def _starts(self) -> None:
        model = self.model
        first = initialiser([field.value for field in model.fields], "    ")
        body = [f"    static const {self.name}_belief first = {first};", "    *belief = first;"]
        comment = "Set the belief that was exported."
        if model.starter is not None:
            comment += f" It fits only one track. To begin any other, call {self.name}_start."
        self._add("void", "init", [self._belief], body, comment)
        if model.starter is not None:
            self._start()
        comment = (
            "Start again from the mean and the covariance that you have written into the belief. "
            "Call it after each such change, so that the other fields follow. "
            "Any memory and modes go back to their first values."
        )
        body = self._routine("restart", model.restart(), ["belief->covariance"])
        self._add("void", "restart", [self._belief], body[:-1], comment)

    def _start(self) -> None:
        flag = f"{self.name.upper()}_{Status.NON_FINITE.name}"
        comment = (
            "Begin a track. y holds the first value of each sensor, even if they came at different "
            f"steps. Then take the steps from the first one on. Returns {flag} if y lacks a value; "
            "that part of the state then starts at a default, which may be far from the truth."
        )
        *body, end = self._routine("start", self.model.begin(), self._sample())
        for field in self.model.measurements:
            body.append(f"    for (int i = 0; i < {field.value.numel()}; ++i)")
            body.append(f"        if (!isfinite(y->{field.name}[i])) status |= {flag};")
        self._add("int32_t", "start", [self._belief, self._y, self._u], [*body, end], comment)

    def _halves(self) -> None:
        model, belief = self.model, self._belief
        body = self._routine("predict", model.predict(), self._addresses("u", model.inputs))
        self._add("int32_t", "predict", [belief, self._u], body, "Move the belief one step on.")
        comment = "Correct with each sensor in turn."
        body = self._hearing("correct", model.correct())
        self._add("int32_t", "correct", [belief, self._y, self._u], body, comment)
        for field in model.measurements if isinstance(model.y, dict) else ():
            body = [f"    {self.name}_measurement all;"]
            for other in model.measurements:
                value = "y[i]" if other is field else "NAN"
                loop = f"for (int i = 0; i < {other.value.numel()}; ++i)"
                body.append(f"    {loop} all.{other.name}[i] = {value};")
            body.append(f"    return {self.name}_correct(belief, &all, u);")
            parameters = [belief, f"const {self.name}_real y[{field.value.numel()}]", self._u]
            comment = f"Correct with {field.meaning} alone."
            self._add("int32_t", f"correct_{field.name}", parameters, body, comment)

    def _step(self) -> None:
        if self.model.is_plain:
            body = [f"    const int32_t status = {self.name}_predict(belief, u);"]
            body += [f"    return status | {self.name}_correct(belief, y, u);"]
        else:
            body = self._hearing("step", self.model.step())
        comment = "Predict with u, and then correct with y. Returns the status of this step."
        self._add("int32_t", "step", [self._belief, self._y, self._u], body, comment)

    def _hearing(self, stem: str, traced: Traced) -> list[str]:
        return self._routine(stem, traced, self._sample(), "belief->log_likelihood")

    def _sample(self) -> list[str]:
        model = self.model
        return self._addresses("y", model.measurements) + self._addresses("u", model.inputs)

    def _routine(self, stem: str, traced: Traced, given: list[str], *more: str) -> list[str]:
        routine = Routine(self._source, stem, *traced)
        if self.model.dtype == torch.float32 and torch.float64 in routine.dtypes:
            raise LoweringError(
                "the model computes in float64 at each step, and an exported float32 filter does "
                "no arithmetic in double; remove the cast, or export the filter in float64"
            )
        self._work_bytes = max(self._work_bytes, routine.stack_bytes)
        carried, reported = (
            self._addresses("belief", fields)
            for fields in (self.model.carried, self.model.reported)
        )
        body = routine.body([*carried, *given], [*carried, *reported, "&status", *more])
        unused = ["    (void)u;"] * (stem != "restart" and not self.model.inputs)
        return ["    int32_t status;", *unused, *body, "    return status;"]

    def _addresses(self, struct: str, fields: list[Field]) -> list[str]:
        return [f"{struct}->{field.name}" for field in fields]

    def _add(
        self, kind: str, stem: str, parameters: list[str], body: list[str], comment: str
    ) -> None:
        signature = f"{kind} {self.name}_{stem}({', '.join(parameters)})"
        self._functions.append(_Function(signature, comment))
        self._source.functions.append("\n".join([f"{signature} {{", *body, "}"]))


def _comment(text: str) -> str:
    return "/* " + "\n * ".join(textwrap.wrap(text, 94)) + " */"
