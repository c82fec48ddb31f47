"""Turns the columns of a sensor or of the truth into points of its manifold, and checks them."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_riukf import manifolds
from torch_riukf.experiments.data import column_names
from torch_riukf.experiments.data.column_names import Name
from torch_riukf.experiments.data.track_format import TrackFormat
from torch_riukf.tables.errors import FileError, format_count
from torch_riukf.unscented.checks import off_manifold

_ROUNDING = 0.02  # how far off its manifold a point with two decimals may be
_BLOCK_ROWS = 1 << 18


class GeographicColumns(NamedTuple):
    """The latitude and the longitude that give a point of a sphere.

    Attributes:
        start: The index of the sphere's first number in the sensor's point.
        names: The columns of the latitude and the longitude.
        scales: For each, the size of a radian in its unit.
        is_positive: Whether the longitudes run from 0 to 360°, and not from −180° to 180°.
    """

    start: int
    names: tuple[str, str]
    scales: tuple[float, float]
    is_positive: bool

    def from_vectors(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """Convert unit vectors `(rows, 3)` back to the two columns."""
        x, y, z = vectors.astype(np.float64).T
        longitude = np.arctan2(y, x)
        angles = (
            np.arctan2(z, np.hypot(x, y)),
            longitude % math.tau if self.is_positive else longitude,
        )
        return {n: s * a for n, s, a in zip(self.names, self.scales, angles, strict=True)}


@dataclass
class PointColumns:
    """The columns of one sensor, or of the truth, in the order of the steps.

    Attributes:
        key: The key of the configuration that names them, such as "dataset.ys.gps".
        label: How the filter's messages call them, such as "ys['gps']".
        values: `(steps, ...)`, with degrees converted to radians.
        names: The column of each number in a step.
        headings: By column, all that the header says of it.
        is_first: `(steps,)`, true where an episode begins.
        locate: Says where the first of the marked steps is in the file.
        notes: Warnings for the user are added here.
    """

    key: str
    label: str
    values: Tensor
    names: list[Name]
    headings: dict[str, str]
    is_first: np.ndarray
    locate: Callable[[np.ndarray], str]
    track_format: TrackFormat
    notes: list[str]

    def to_points(self, space: manifolds.Manifold) -> tuple[Tensor, list[GeographicColumns]]:
        """Return the points `(steps, *point_shape)`, and the columns that have fed a sphere."""
        if space.flat and self.values.shape[1:] != space.point_shape:
            return self.values, []  # The filter reports this, unless the user's cell handles it.
        numbers, factors = self.values.flatten(1), list(self._assign_columns(space))
        self._check_order([(factor, columns.start) for factor, _, columns in factors])
        parts, geographic = [], []
        for factor, start, columns in factors:
            part, names = numbers[:, columns], self.names[columns]
            if len(names) < math.prod(factor.point_shape):
                part, found = self._on_sphere(part, list(map(str, names)), start)
                geographic.append(found)
            elif not factor.flat:
                part = self._on_manifold(factor, part.unflatten(1, factor.point_shape), names)
            if isinstance(factor, manifolds.Circle | manifolds.SE2):
                self._check_angle(part[:, 0].numpy(), str(names[0]))
            for name, column in zip(names, part.T, strict=True) if factor.flat else ():
                self._check_no_wrap(column.numpy(), str(name))
            parts.append(part.flatten(1))
        points = numbers if space.flat else torch.cat(parts, 1)
        return points.unflatten(1, space.point_shape), geographic

    def _assign_columns(
        self, space: manifolds.Manifold
    ) -> Iterator[tuple[manifolds.Manifold, int, slice]]:
        """Yield each plain factor, the index of its first number in a point, and its columns."""
        degrees, column = self.track_format.column_names("degrees"), 0
        size, has_sphere = math.prod(space.point_shape), False
        for factor, start in factors_with_starts(space):
            width, pair = math.prod(factor.point_shape), self.names[column : column + 2]
            has_sphere |= is_globe(factor)
            if is_globe(factor) and (
                (
                    any(map(column_names.is_latitude, pair))
                    and any(map(column_names.is_longitude, pair))
                )
                or all(name in degrees for name in pair)
            ):
                width = 2
            yield factor, start, slice(column, column + width)
            column += width
        if column != len(self.names):
            hint = (
                "; a sphere takes a unit vector, or a latitude and a longitude that are named so "
                "or are in dataset.degrees"
            )
            raise FileError(
                f"{self.key} gives {format_count(len(self.names), 'number')} in each row, but a "
                f"point of {space} needs {column if has_sphere else size}{hint * has_sphere}"
            )

    def _check_order(self, factors: list[tuple[manifolds.Manifold, int]]) -> None:
        """Refuse columns whose names contradict the order of a quaternion or a pose."""
        if (order := column_names.expected_order(factors, self.names)) == self.names:
            return
        curved = " and ".join(dict.fromkeys(str(each) for each, _ in factors if not each.flat))
        cause = (
            f"{curved} needs the columns of {self.key} in the order {_as_list(order)}, since a "
            "quaternion begins with w and a pose with its rotation"
        )
        remedy = f"{self.key}={_as_list(order, ',')}"
        if self.track_format.run_format > 1:
            raise FileError(f"{cause}; give {remedy}")
        self.notes.append(
            f"{cause}; this run keeps its own order, so train a new one with {remedy}"
        )

    def _on_manifold(self, factor: manifolds.Manifold, points: Tensor, names: list[Name]) -> Tensor:
        """Move rounded points onto `factor`, and refuse those that are far from it."""
        blocks, is_bad = [], []
        for block in points.split(_BLOCK_ROWS):
            filled = factor.fill_missing(block, factor.origin_like(block))[0]
            is_bad.append(~factor.contains(filled, _ROUNDING))
            if self.track_format.run_format > 1:
                is_off = ~factor.contains(filled, 8 * torch.finfo(block.dtype).eps)
            else:
                is_off = off_manifold(factor, block)
            is_off &= ~is_bad[-1]
            blocks.append(block.clone())
            if is_off.any():
                moved = factor.projx(filled[is_off])
                blocks[-1][is_off] = moved.where(block[is_off].isfinite(), torch.nan)
        return self._drop(
            torch.cat(blocks), torch.cat(is_bad), names, f"is not a point of {factor}"
        )

    def _on_sphere(
        self, angles: Tensor, names: list[str], start: int
    ) -> tuple[Tensor, GeographicColumns]:
        """Convert latitudes and longitudes to unit vectors, whose z points to the north pole."""
        if column_names.is_longitude(names[0]) or column_names.is_latitude(names[1]):
            angles, names = angles.flip(1), names[::-1]
        degrees = self.track_format.column_names("degrees")
        is_outside = angles.abs() > angles.new_tensor([math.pi / 2, math.tau]) * (1 + 1e-6)
        for name, outside in zip(names, is_outside.T, strict=True):
            says_degrees = column_names.states_degrees(self.headings.get(name, name))
            if name not in degrees and (says_degrees or outside.any()):
                evidence = "its header" if says_degrees else self.locate(outside.numpy())
                raise FileError(
                    f"{name!r} is read as radians, which {evidence} contradicts; for degrees, give "
                    + self._degrees_key(names)
                )
        scales = [math.degrees(1) if name in degrees else 1.0 for name in names]
        angles = self._drop(
            angles, is_outside.any(1), names, "is not a latitude and a longitude", scales
        )
        latitude, longitude = angles.double().unbind(1)
        across = latitude.cos()
        vectors = torch.stack(
            [across * longitude.cos(), across * longitude.sin(), latitude.sin()], 1
        )
        vectors = vectors.where(angles.isfinite().all(1, keepdim=True), torch.nan)
        is_positive = bool((longitude > math.pi * (1 + 1e-6)).any())
        columns = GeographicColumns(
            start, (names[0], names[1]), (scales[0], scales[1]), is_positive
        )
        return vectors.to(angles.dtype), columns

    def _drop(
        self,
        points: Tensor,
        is_bad: Tensor,
        names: Sequence[Name],
        cause: str,
        scales: Sequence[float] = (1.0,),
    ) -> Tensor:
        """Refuse the bad points, or with `invalid: skip` count them as not measured."""
        if not is_bad.any():
            return points
        first = points[int(is_bad.int().argmax())].flatten() * points.new_tensor(scales)
        shown = ", ".join(f"{number:.6g}" for number in first.tolist())
        message = f"{self.locate(is_bad.numpy())}: [{shown}] in {_as_list(names)} {cause}"
        if self.track_format.invalid != "skip" or is_bad.all():
            remedy = "mend it, or count such points as not measured with dataset.invalid=skip"
            if is_bad.all():
                remedy = f"no row has one, so check the columns in {self.key}, and their order"
            raise FileError(f"{message}; {remedy}")
        count = format_count(int(is_bad.sum()), "such point")
        self.notes.append(f"{message}; counted {count} as not measured")
        return points.masked_fill(is_bad.reshape(-1, *[1] * (points.ndim - 1)), torch.nan)

    def _check_angle(self, angles: np.ndarray, name: str) -> None:
        """Warn of an angle that seems to have another unit, or to be only a code."""
        if name not in self.track_format.column_names("degrees"):
            if column_names.states_degrees(self.headings.get(name, name)):
                self.notes.append(
                    f"the header says that {name!r} is in degrees, but it is read as radians; give "
                    + self._degrees_key([name])
                )
            elif suspicion := suspect_degrees(angles, self.label):
                self.notes.append(f"{suspicion}, give {self._degrees_key([name])}")
        elif (is_code := _find_codes(np.degrees(angles), gap=30)).any():
            self.notes.append(
                f"{self.locate(is_code)}: {np.degrees(angles[is_code][0]):.6g}° in {name!r} is "
                "read as an angle; if it means that the value is not known, empty those cells"
            )

    def _check_no_wrap(self, values: np.ndarray, name: str) -> None:
        """Warn of an angle that jumps by a whole turn, where the model sees a plain number."""
        is_converted = name in self.track_format.column_names("degrees")
        heading = self.headings.get(name, name)
        if not (
            is_converted or column_names.is_angle(name) or column_names.states_degrees(heading)
        ):
            return
        known = np.flatnonzero(np.isfinite(values))
        episode = np.cumsum(self.is_first)[known]
        steps = np.abs(np.diff(values[known])) * (np.diff(episode) == 0)
        if not len(steps):
            return
        turn = math.tau if is_converted or np.abs(values[known]).max() < 1.01 * math.tau else 360
        is_jump = np.zeros(len(values), bool)
        is_jump[known[1:]] = (steps > 0.8 * turn) & (steps < 1.001 * turn)
        if is_jump.any():
            is_longitude = column_names.is_longitude(name)
            self.notes.append(
                f"{self.locate(is_jump)}: {name!r} jumps by a whole turn"
                f"{' at the date line' * is_longitude}, which a model on plain numbers takes for a "
                f"real movement; let a {'Sphere(2)' if is_longitude else 'Circle'} measure it"
            )

    def _degrees_key(self, names: list[str]) -> str:
        listed = dict.fromkeys([*self.track_format.column_names("degrees"), *names])
        return f"dataset.degrees={_as_list(list(listed), ',')}"


def factors_with_starts(
    space: manifolds.Manifold, start: int = 0
) -> Iterator[tuple[manifolds.Manifold, int]]:
    """Yield each factor that is no product, with the index of its first number in a point."""
    if not isinstance(space, manifolds.Product):
        yield space, start
        return
    for factor in space.factors.values():
        yield from factors_with_starts(factor, start)
        start += math.prod(factor.point_shape)


def is_globe(space: manifolds.Manifold) -> bool:
    return isinstance(space, manifolds.Sphere) and space.dim == 2


def suspect_degrees(angles: np.ndarray, label: str) -> str | None:
    """Begin a warning if angles look like degrees. Any number is an angle, so no check fails."""
    largest = np.abs(np.nan_to_num(angles[~_find_codes(angles)])).max(initial=0)
    if 2 * math.tau < largest <= 360:
        return (
            f"{label} holds angles up to {largest:.0f}, which are read as radians; if they are "
            "degrees"
        )
    return None


def _find_codes(degrees: np.ndarray, gap: float = 0) -> np.ndarray:
    """Mark the angles beyond 360° that stand for something else, as 511 does for "not available".

    Such codes are few, and lie more than `gap` beyond the other angles. Angles that count whole
    turns pass 360° gradually.
    """
    sizes = np.abs(np.nan_to_num(degrees))
    is_beyond = sizes > 360.001
    if not is_beyond.any():
        return is_beyond
    codes = np.unique(sizes[is_beyond])
    are_few = len(codes) <= 3 or is_beyond.mean() < 0.05
    return is_beyond & (are_few and codes[0] - sizes[~is_beyond].max(initial=0) > gap)


def _as_list(names: Sequence[Name], separator: str = ", ") -> str:
    """Write names as a list that both YAML and a command line accept."""
    shown = ("null" if n is None else n if re.fullmatch(r"[\w.]+", n) else repr(n) for n in names)
    return f"[{separator.join(shown)}]"
