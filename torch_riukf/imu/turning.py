"""How well a gyro explains the turning of gravity or of the magnetic field.

A vector v that is fixed in the world obeys dv/dt = v × ω in the sensor's frame. This is linear in
ω, so one pass over the log tests every way to swap and negate the gyro's axes, at every scale.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

Array = NDArray[np.float64]

_BLOCK = 0.04  # seconds that are averaged into one
_WINDOWS = (0.12, 0.4, 1.2)  # seconds; short for fast turns, long for shaking
_STRETCH, _MOST_STRETCHES = 250, 8  # in blocks: what is looked at, however long the log
_LONGEST_HOLE = 0.3  # seconds without a reading that are interpolated
_FEWEST_WINDOWS = 6  # in which the body turns; with fewer, a wrong mapping can fit by chance
_LEAST_TURN = 0.02  # radians from one window to the next
FITS = 0.45  # A mapping fits when it leaves at most this share of a direction's turning.

# The 48 ways to swap and negate three axes, from the likeliest mistake: none, then all signs.
MAPPINGS = np.array(
    sorted(
        (
            np.eye(3)[list(order)] * np.array(signs)[:, None]
            for order in itertools.permutations(range(3))
            for signs in itertools.product((1, -1), repeat=3)
        ),
        key=lambda m: (-np.abs(m).trace(), m.trace() != -3 and m.trace() != 3, -m.trace()),
    )
)
# (48, 3, 9): for each mapping P, the linear map from v ωᵀ to v × P ω.
_CROSS = np.einsum("aic,pij->pcaj", np.cross(np.eye(3)[:, None], np.eye(3)), MAPPINGS)
_CROSS = _CROSS.reshape(48, 3, 9)


def spell(mapping: Array) -> str:
    """A mapping as "y,x,-z": the old axis that each new one reads."""
    return ",".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in mapping)


@dataclass(frozen=True)
class Remap:
    """A mapping of the gyro's axes that fits where the given axes do not.

    It is `unique` unless the motion was too simple to rule the others out.
    """

    index: int
    unique: bool

    @classmethod
    def best_of(cls, errors: Array) -> "Remap":
        rivals = np.flatnonzero(errors < 1.25 * errors.min() + 0.01)
        return cls(int(rivals[0]), len(rivals) == 1)

    @property
    def mapping(self) -> Array:
        return MAPPINGS[self.index]

    @property
    def is_rotation(self) -> bool:
        """A vector and its negative turn alike, so only a wrong gyro can call for a mirror."""
        return bool(np.linalg.det(self.mapping) > 0)


class Turning:
    """How a world-fixed vector turned in the sensor's frame, beside what the gyro foretold.

    Args:
        gyro: (T, 3), finite, in any unit. Each `scale` below turns that unit into rad/s.
        dt: (T,) seconds; infinite where the gyro is not to be trusted.
        vectors: (T, 3) of gravity or of the field, in any unit; NaN or zero where not measured.
    """

    def __init__(self, gyro: Array, dt: Array, vectors: Array) -> None:
        self._seen, self._both, self._foretold = np.zeros((3, 0, len(MAPPINGS)))
        self.is_steady = False
        self._blocks: tuple[Array, Array, NDArray[np.bool_]] | None = None
        if len(dt) < 20 or not (interval := _usual_interval(dt)):
            return
        size = max(1, round(_BLOCK / interval))
        stretches = _stretches(gyro, size * _STRETCH)
        if len(stretches) > 1 or stretches[0].stop < len(dt):
            gyro, dt, vectors = (
                np.concatenate([x[s] for s in stretches]) for x in (gyro, dt, vectors)
            )
            dt[np.cumsum([s.stop - s.start for s in stretches[:-1]], dtype=int)] = np.inf
        self._blocks = _blocks(gyro, dt, vectors, size, interval)
        if self._blocks is None:
            return
        turns, means, valid = self._blocks
        # Linear acceleration can pass for tilt, but it also changes the vector's length.
        lengths = np.linalg.norm(means[valid], axis=1)
        self.is_steady = bool(lengths.std() < 0.2 * means[valid].var(axis=0).sum())

        products = (means[:, :, None] * turns[:, None, :]).reshape(-1, 9)
        speed = np.linalg.norm(turns, axis=1)
        series = np.column_stack([means, products.cumsum(0) - products / 2, speed, ~valid])
        totals = np.concatenate([np.zeros((1, 14)), series.cumsum(0)])
        widths = sorted({max(1, round(window / (size * interval))) for window in _WINDOWS})
        self._width = widths[-1]
        sums = [each for width in widths if (each := _compare(totals, width)) is not None]
        if sums:
            self._seen, self._both, self._foretold = np.array(sums).transpose(1, 0, 2)

    def unexplained(self, scale: float | Array) -> Array:
        """(48,) the share of the turning that each mapping leaves, in the window that suits it.

        1 is no better than having no gyro, and infinity means that the vector hardly turned.
        """
        left = self._seen - 2 * scale * self._both + scale**2 * self._foretold
        return np.sqrt((left / self._seen).clip(0).min(axis=0, initial=np.inf))

    def fits(self, scale: float = 1.0) -> bool:
        """Whether the gyro, with its axes as given, explains the turning."""
        return bool(self.unexplained(scale)[0] < FITS)

    def best_scale(self) -> tuple[float, float]:
        """The scale that suits the given axes best, and the share that it leaves."""
        if not len(self._seen):
            return 1.0, np.inf
        scales = self._both[:, 0].clip(0) / self._foretold[:, 0].clip(1e-300)
        shares = (1 - scales * self._both[:, 0] / self._seen[:, 0]).clip(0)
        return float(scales[shares.argmin()]), float(np.sqrt(shares.min()))

    def remap(self, scale: float = 1.0) -> Remap | None:
        """Other axes for the gyro, if they clearly fit and the given ones do not."""
        shares = self.unexplained(scale)
        best = shares.min()
        if not best < FITS or min(shares[0], self.best_scale()[1]) < max(2 * best, best + 0.2):
            return None
        return Remap.best_of(shares)

    def wander(self, matrices: Array, most: int = 1000, longer: int = 1) -> Array:
        """(n,) how far the vector's mean moves in the world's frame, from window to window.

        Each of the (n, 3, 3) `matrices` turns the gyro's readings into rad/s. This test is slower
        than `unexplained`, but a body's own accelerations cancel in it. It looks at `most` pairs of
        windows, each `longer` times the usual length, and is NaN for a short log.
        """
        if self._blocks is None or len(self._blocks[0]) < _FEWEST_WINDOWS * self._width * longer:
            return np.full(len(matrices), np.nan)
        (turns, means, valid), width = self._blocks, self._width * longer
        count = len(turns) // width
        turns, means = (x[: count * width].reshape(count, width, 3) for x in (turns, means))
        whole = np.minimum.reduceat(valid[: count * width], np.arange(count) * width)
        pairs = np.flatnonzero(whole[1:] & whole[:-1])
        if len(pairs) < _FEWEST_WINDOWS - 1:
            return np.full(len(matrices), np.nan)
        activity = np.square(turns).sum(axis=(1, 2))
        pairs = (
            pairs[activity[pairs] >= np.median(activity[pairs])] if len(pairs) > 2 * most else pairs
        )
        pairs = pairs[:: -(-len(pairs) // most)]
        used = np.union1d(pairs, pairs + 1)
        turns, means, pairs = turns[used], means[used], np.searchsorted(used, pairs)
        vectors = np.einsum("nij,kwj->wnki", matrices, turns) / 2
        halves = Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix()
        frame, total = np.eye(3), np.zeros((len(matrices), len(used), 3, 1))
        for half, mean in zip(halves.reshape(*vectors.shape, 3), means.swapaxes(0, 1), strict=True):
            middle = frame @ half
            total += middle @ mean[..., None] / width
            frame = middle @ half
        # Each window's mean is in the frame of its start, and `frame` leads to the next one's.
        change = (frame[:, :-1] @ total[:, 1:] - total[:, :-1])[..., 0][:, pairs]
        # Relative to the mean's length, since a false spin would average any vector away.
        return np.sqrt(
            np.square(change).sum(-1).mean(-1) / np.square(total).sum((2, 3)).mean(-1).clip(1e-12)
        )


def _usual_interval(dt: Array) -> float:
    some = dt[:: max(1, len(dt) // 997) | 1]
    some = some[(some > 0) & (some < np.inf)]
    return float(np.median(some)) if len(some) else 0.0


def _stretches(gyro: Array, length: int) -> list[slice]:
    """The whole of a short log, or pieces spread over the parts of a long one that move."""
    count = len(gyro) // length
    if count <= _MOST_STRETCHES:
        return [slice(0, len(gyro))]
    some = gyro[: count * length].reshape(count, length, 3)[:, :: max(1, length // 50)]
    activity = np.einsum("kti,kti->k", some, some)
    active = np.flatnonzero(activity >= 0.05 * np.sort(activity)[-3])
    chosen = np.unique(np.linspace(0, len(active) - 1, _MOST_STRETCHES).round().astype(int))
    return [slice(k * length, (k + 1) * length) for k in active[chosen]]


def _blocks(
    gyro: Array, dt: Array, vectors: Array, size: int, interval: float
) -> tuple[Array, Array, NDArray[np.bool_]] | None:
    """For each block: the gyro's turn, the mean vector at about unit length, and if both hold."""
    first = np.arange(0, len(dt), size)
    gaps = dt > max(5 * interval, 2 * _BLOCK)
    dt = np.where(gaps, 0, dt)
    turns = np.add.reduceat(gyro * dt[:, None], first)
    squares = np.einsum("ti,ti->t", vectors, vectors)
    measured = (squares > 0) & (squares < np.inf)
    counts = np.add.reduceat(measured, first, dtype=np.float64)
    known = np.flatnonzero(counts)
    if len(known) < 2 * _FEWEST_WINDOWS:
        return None
    sums = np.add.reduceat(np.where(measured[:, None], vectors, 0), first)
    means = sums[known] / counts[known, None]
    lengths = np.linalg.norm(means, axis=1, keepdims=True)
    means /= np.maximum(lengths / 4, np.median(lengths) or 1.0)  # A wild reading counts little.

    every = np.arange(len(first))
    valid = np.add.reduceat(gaps, first, dtype=np.intp) == 0
    if len(known) < len(first):
        means = np.column_stack([np.interp(every, known, axis) for axis in means.T])
        holes = np.diff(known, prepend=-np.inf, append=np.inf)[np.searchsorted(known, every)]
        valid &= (counts > 0) | (holes * size * interval <= _LONGEST_HOLE)
    return (turns, means, valid) if valid.any() else None


def _compare(totals: Array, width: int) -> Array | None:
    """(3, 48) sums of seen², seen · foretold and foretold², over pairs of adjoining windows."""
    if len(totals) <= _FEWEST_WINDOWS * width:
        return None
    totals = totals[:: (stride := max(1, width // 3))]
    windows = (totals[width // stride :] - totals[: -(width // stride)]) / width
    before, after = windows[: -(width // stride)], windows[width // stride :]
    change, (speed, holes) = after - before, (after + before)[:, 12:].T
    seen, products = change[:, :3], change[:, 3:12]
    # Moments of rest hold no evidence, and a few violent ones must not hold all of it.
    squares = np.einsum("ti,ti->t", seen, seen)
    turned = (holes == 0) & (squares > _LEAST_TURN**2)
    if turned.sum() * stride < _FEWEST_WINDOWS * width:
        return None
    weights = np.minimum(speed, np.median(speed[turned])) * (holes == 0)
    if not (total := weights @ squares) > 0:
        return None
    weighted = products * weights[:, None]
    both = np.einsum("pck,ck->p", _CROSS, seen.T @ weighted)
    foretold = np.einsum("pck,pck->p", _CROSS @ (products.T @ weighted), _CROSS)
    return np.stack([np.full(len(both), total), both, foretold])
