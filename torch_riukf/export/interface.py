"""Writes the public functions of an exported filter, and the header that declares them."""

import textwrap
from typing import NamedTuple

import torch

from torch_riukf._core.errors import LoweringError
from torch_riukf._version import __version__
from torch_riukf.backends.targets.c.expressions import TYPES
from torch_riukf.backends.targets.c.routine import CRoutine
from torch_riukf.backends.targets.c.source import CSource
from torch_riukf.export.names import quoted
from torch_riukf.export.structs import StructField, initialiser
from torch_riukf.export.traced_cell import TracedCall, TracedCell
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


class _CFunction(NamedTuple):
    """A public function's declaration in the header."""

    signature: str
    comment: str


class CInterface:
    """Generates the texts of `name`.h and `name`.c."""

    def __init__(self, traced: TracedCell, name: str) -> None:
        self.traced, self.name, self._source = traced, name, CSource()
        self._functions: list[_CFunction] = []
        self._work_bytes = 0
        self._belief, self._u = f"{name}_belief *belief", f"const {name}_input *u"
        self._y = f"const {name}_measurement *y"
        self._add_initializers()
        if traced.has_predict_and_correct:
            self._add_predict_and_correct()
        self._add_step()

    def source(self) -> str:
        note = f"/* Written by torch-riukf {__version__}. Export the filter again to change it. */"
        return f'{note}\n#include "{self.name}.h"\n\n{self._source.text()}\n'

    def header(self) -> str:
        traced, name = self.traced, self.name
        inputs = "What drives the models." if traced.inputs else "This filter has none: pass NULL."
        structs = [
            ("belief", traced.fields, "What the filter knows."),
            ("measurement", traced.measurements, 'One step\'s. NaN means "not measured".'),
            ("input", traced.inputs, inputs),
        ]
        return _HEADER.format(
            version=__version__,
            name=name,
            NAME=name.upper(),
            real=TYPES[traced.dtype],
            space="\n *     ".join(textwrap.wrap(quoted(traced.system.space, 400)[1:-1], 66)),
            belief_bytes=sum(field.value.nbytes for field in traced.fields),
            constant_bytes=self._source.constant_bytes,
            work_bytes=self._work_bytes,
            bits="\n".join(f"#define {name.upper()}_{bit.name} {bit.value}" for bit in Status),
            structs="\n\n".join(self._struct(*struct) for struct in structs),
            functions="\n\n".join(
                f"{_comment(f.comment)}\n{f.signature};" for f in self._functions
            ),
        )

    def _struct(self, kind: str, fields: list[StructField], comment: str) -> str:
        """Return the `typedef` of a struct. One with no fields gets an unused member."""
        members = [field.declaration(self.name) for field in fields] or ["    char unused;"]
        name = f"{self.name}_{kind}"
        return "\n".join([_comment(comment), f"typedef struct {name} {{", *members, f"}} {name};"])

    def _add_initializers(self) -> None:
        """Add `init`, `restart`, and `start` if a track begins at its first measurement."""
        traced = self.traced
        first = initialiser([field.value for field in traced.fields], "    ")
        body = [f"    static const {self.name}_belief first = {first};", "    *belief = first;"]
        comment = "Set the belief that was exported."
        if traced.initializer is not None:
            comment += f" It fits only one track. To begin any other, call {self.name}_start."
        self._add_function("void", "init", [self._belief], body, comment)
        if traced.initializer is not None:
            self._add_start()
        comment = (
            "Start again from the mean and the covariance that you have written into the belief. "
            "Call it after each such change, so that the other fields follow. "
            "Any memory and modes go back to their first values."
        )
        body = self._routine_body("restart", traced.restart(), ["belief->covariance"])
        self._add_function("void", "restart", [self._belief], body[:-1], comment)

    def _add_start(self) -> None:
        """Add `start`, which sets the belief from the first measurements of a track."""
        flag = f"{self.name.upper()}_{Status.NON_FINITE.name}"
        comment = (
            "Begin a track. y holds the first value of each sensor, even if they came at different "
            f"steps. Then take the steps from the first one on. Returns {flag} if y lacks a value; "
            "that part of the state then starts at a default, which may be far from the truth."
        )
        *body, end = self._routine_body("start", self.traced.initialize(), self._sample_addresses())
        for field in self.traced.measurements:
            body.append(f"    for (int i = 0; i < {field.value.numel()}; ++i)")
            body.append(f"        if (!isfinite(y->{field.name}[i])) status |= {flag};")
        self._add_function(
            "int32_t", "start", [self._belief, self._y, self._u], [*body, end], comment
        )

    def _add_predict_and_correct(self) -> None:
        """Add `predict`, `correct`, and `correct_NAME` for each named sensor."""
        traced, belief = self.traced, self._belief
        body = self._routine_body("predict", traced.predict(), self._addresses("u", traced.inputs))
        self._add_function(
            "int32_t", "predict", [belief, self._u], body, "Move the belief one step on."
        )
        comment = "Correct with each sensor in turn."
        body = self._correcting_body("correct", traced.correct())
        self._add_function("int32_t", "correct", [belief, self._y, self._u], body, comment)
        for field in traced.measurements if isinstance(traced.y, dict) else ():
            body = [f"    {self.name}_measurement all;"]
            for other in traced.measurements:
                value = "y[i]" if other is field else "NAN"
                loop = f"for (int i = 0; i < {other.value.numel()}; ++i)"
                body.append(f"    {loop} all.{other.name}[i] = {value};")
            body.append(f"    return {self.name}_correct(belief, &all, u);")
            parameters = [belief, f"const {self.name}_real y[{field.value.numel()}]", self._u]
            comment = f"Correct with {field.description} alone."
            self._add_function("int32_t", f"correct_{field.name}", parameters, body, comment)

    def _add_step(self) -> None:
        """Add `step`. It calls `predict` and `correct` if that gives the same result."""
        if self.traced.is_predict_then_correct:
            body = [f"    const int32_t status = {self.name}_predict(belief, u);"]
            body += [f"    return status | {self.name}_correct(belief, y, u);"]
        else:
            body = self._correcting_body("step", self.traced.step())
        comment = "Predict with u, and then correct with y. Returns the status of this step."
        self._add_function("int32_t", "step", [self._belief, self._y, self._u], body, comment)

    def _correcting_body(self, stem: str, call: TracedCall) -> list[str]:
        """Return the statements of a correcting call, which also writes the log-likelihood."""
        return self._routine_body(stem, call, self._sample_addresses(), "belief->log_likelihood")

    def _sample_addresses(self) -> list[str]:
        traced = self.traced
        return self._addresses("y", traced.measurements) + self._addresses("u", traced.inputs)

    def _routine_body(
        self, stem: str, call: TracedCall, arguments: list[str], *more: str
    ) -> list[str]:
        """Compile a traced call, and return the statements of its C function.

        `arguments` are the addresses of its arguments' fields. `more` are those of the outputs that
        follow the status.
        """
        routine = CRoutine(self._source, stem, *call)
        if self.traced.dtype == torch.float32 and torch.float64 in routine.dtypes:
            raise LoweringError(
                "the model computes in float64 at each step, and an exported float32 filter does "
                "no arithmetic in double; remove the cast, or export the filter in float64"
            )
        self._work_bytes = max(self._work_bytes, routine.stack_bytes)
        state, derived = (
            self._addresses("belief", fields)
            for fields in (self.traced.state_fields, self.traced.derived_fields)
        )
        body = routine.body([*state, *arguments], [*state, *derived, "&status", *more])
        unused = ["    (void)u;"] * (stem != "restart" and not self.traced.inputs)
        return ["    int32_t status;", *unused, *body, "    return status;"]

    def _addresses(self, struct: str, fields: list[StructField]) -> list[str]:
        return [f"{struct}->{field.name}" for field in fields]

    def _add_function(
        self, return_type: str, stem: str, parameters: list[str], body: list[str], comment: str
    ) -> None:
        """Define a public function in the source, and list it for the header."""
        signature = f"{return_type} {self.name}_{stem}({', '.join(parameters)})"
        self._functions.append(_CFunction(signature, comment))
        self._source.functions.append("\n".join([f"{signature} {{", *body, "}"]))


def _comment(text: str) -> str:
    return "/* " + "\n * ".join(textwrap.wrap(text, 94)) + " */"
