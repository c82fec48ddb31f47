"""What the command tells its user once the work is done."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from torch_riukf import Status
from torch_riukf.cli.attitude.destinations import STDOUT, Targets, name_of
from torch_riukf.io import Recording
from torch_riukf.manifolds import rotations
from torch_riukf.models import Attitude, attitude_error

MOST_PLOTTED = 12  # logs in one figure

_WARNING = "warning: "
_TROUBLE = {
    Status.NON_FINITE: "the numbers overflowed",
    Status.INDEFINITE: "the uncertainty could not be computed",
    Status.SINGULAR_INNOVATION: "a reading was left out because the model gives it no noise",
    Status.WIDE_SPREAD: "the tilt was all but unknown",
    Status.BELOW_RESOLUTION: "the uncertainty was smaller than rounding error",
    Status.MEAN_NOT_CONVERGED: "the tilt was too uncertain to have one best value",
}


class Result(NamedTuple):
    path: Path
    log: Recording
    estimate: Attitude
    sensor_trouble: Sequence[str] = ()

    def score(self) -> np.ndarray | None:
        """The total, heading and inclination RMSE in degrees, as BROAD defines them."""
        if self.log.truth is None:
            return None
        scored = np.isfinite(self.log.truth.sum(-1))
        if self.log.movement is not None:
            scored &= self.log.movement
        if not scored.any():
            return None
        error = attitude_error(self.estimate.quaternion[scored], self.log.truth[scored])
        return error.square().mean(0).sqrt().rad2deg().numpy()


def show(console: Console, results: list[Result], smooth: bool, fallback: str | None) -> None:
    for result in results:
        console.print(f"{result.path}: {_contents(result.log)}", style="bold")
        for line in _notes(result):
            console.print(f"  note: {line}")
        for line in _trouble(result):
            console.print(f"  warning: {line}", style="yellow")
        console.print(f"  {_ending(result.estimate)}")
    done, backend = "Smoothed" if smooth else "Filtered", results[0].estimate.backend
    console.print(f"{done} on the {backend} back end.")
    if fallback is not None:
        console.print(f"  note: no faster kernel could be built: {fallback}")
    _show_scores(console, results)


def show_files(console: Console, targets: Targets, logs: int) -> None:
    if not targets.tables:
        console.print("To save the orientations, give -o OUT.")
    elif len(targets.tables) > 1:
        console.print(f"Wrote {len(targets.tables)} tables in {targets.folder}")
    elif targets.tables != [STDOUT]:
        console.print(f"Wrote {targets.tables[0]}")
    if targets.plot is not None:
        part = f", which shows the first {MOST_PLOTTED} logs" if logs > MOST_PLOTTED else ""
        console.print(f"Wrote {targets.plot}{part}")


def _contents(log: Recording) -> str:
    seconds = log.dt.sum()
    text = f"{len(log):,} sample{'s' * (len(log) != 1)} over {seconds:,.1f} s"
    return f"{text} ({(len(log) - 1) / seconds:.4g} Hz)" if seconds > 0 else text


def _notes(result: Result) -> Iterator[str]:
    yield from (note for note in result.log.notes if not note.startswith(_WARNING))
    if result.log.magnetometer is None:
        yield "no magnetometer, so the heading counts from the first sample, and drifts"
    if result.log.truth is not None and result.score() is None:
        yield "not scored: no sample has both truth and movement"


def _trouble(result: Result) -> Iterator[str]:
    yield from (note[len(_WARNING) :] for note in result.log.notes if note.startswith(_WARNING))
    yield from result.sensor_trouble
    status = result.estimate.status.numpy()
    for bit, words in _TROUBLE.items():
        if len(rows := np.flatnonzero(status & bit)):
            since = result.log.time[rows[0]] - result.log.time[0]
            yield (
                f"{words} at {len(rows):,} of the samples, first {since:.2f} s into the log "
                f"(status {bit.value}); check the readings there, and any --noise file"
            )


def _ending(estimate: Attitude) -> str:
    yaw, pitch, roll = rotations.to_euler(estimate.quaternion[-1]).rad2deg().tolist()
    bias = " ".join(f"{rate:z.2f}" for rate in estimate.bias[-1].rad2deg().tolist())
    return f"ends at roll {roll:z.1f}°, pitch {pitch:z.1f}°, yaw {yaw:z.1f}°; gyro bias {bias} °/s"


def _show_scores(console: Console, results: list[Result]) -> None:
    rows = [(name_of(each.path), score) for each in results if (score := each.score()) is not None]
    if not rows:
        return
    if len(rows) > 1:
        rows.append(("mean", np.mean([score for _, score in rows], axis=0)))
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column("RMSE against the truth", overflow="fold")
    for name in ("total", "heading", "inclination"):
        table.add_column(name, justify="right")
    for name, score in rows:
        table.add_row(name, *[f"{value:.2f}°" for value in score])
    console.print(table, soft_wrap=False)
