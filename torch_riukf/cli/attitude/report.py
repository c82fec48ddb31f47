"""Prints the report of `riukf attitude`: notes, warnings, scores and the files written."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from torch_riukf import Status
from torch_riukf.cli.attitude.destinations import STDOUT, Destinations, log_name
from torch_riukf.io import Recording
from torch_riukf.manifolds import rotations
from torch_riukf.models import Attitude, attitude_error

MAX_PLOTTED_LOGS = 12  # logs in one figure

_WARNING_PREFIX = "warning: "
_STATUS_DESCRIPTIONS = {
    Status.NON_FINITE: "the numbers overflowed",
    Status.INDEFINITE: "the uncertainty could not be computed",
    Status.SINGULAR_INNOVATION: "a reading was left out because the model gives it no noise",
    Status.WIDE_SPREAD: "the tilt was all but unknown",
    Status.BELOW_RESOLUTION: "the uncertainty was smaller than rounding error",
    Status.MEAN_NOT_CONVERGED: "the tilt was too uncertain to have one best value",
}


class LogResult(NamedTuple):
    """One log, its estimate, and the filter's messages on its sensor faults."""

    path: Path
    log: Recording
    estimate: Attitude
    sensor_faults: Sequence[str] = ()

    def score(self) -> np.ndarray | None:
        """Return the total, heading and inclination RMSE in degrees, as BROAD defines them.

        It is None if no sample can be scored.
        """
        if self.log.truth is None:
            return None
        scored = np.isfinite(self.log.truth.sum(-1))
        if self.log.movement is not None:
            scored &= self.log.movement
        if not scored.any():
            return None
        error = attitude_error(self.estimate.quaternion[scored], self.log.truth[scored])
        return error.square().mean(0).sqrt().rad2deg().numpy()


def print_results(
    console: Console, results: list[LogResult], smooth: bool, fallback_reason: str | None
) -> None:
    """Print each log's summary, the back end and the scores.

    `fallback_reason` says why the fused kernel could not be built, if it could not.
    """
    for result in results:
        console.print(f"{result.path}: {_describe_log(result.log)}", style="bold")
        for line in _notes(result):
            console.print(f"  note: {line}")
        for line in _warnings(result):
            console.print(f"  warning: {line}", style="yellow")
        console.print(f"  {_describe_final_state(result.estimate)}")
    verb, backend = "Smoothed" if smooth else "Filtered", results[0].estimate.backend
    console.print(f"{verb} on the {backend} back end.")
    if fallback_reason is not None:
        console.print(f"  note: no faster kernel could be built: {fallback_reason}")
    _print_scores(console, results)


def print_files(console: Console, outputs: Destinations, log_count: int) -> None:
    """Print which files were written."""
    if not outputs.tables:
        console.print("To save the orientations, give -o OUT.")
    elif len(outputs.tables) > 1:
        console.print(f"Wrote {len(outputs.tables)} tables in {outputs.folder}")
    elif outputs.tables != [STDOUT]:
        console.print(f"Wrote {outputs.tables[0]}")
    if outputs.plot is not None:
        part = (
            f", which shows the first {MAX_PLOTTED_LOGS} logs"
            if log_count > MAX_PLOTTED_LOGS
            else ""
        )
        console.print(f"Wrote {outputs.plot}{part}")


def _describe_log(log: Recording) -> str:
    """Describe a log's length and sample rate."""
    seconds = log.dt.sum()
    text = f"{len(log):,} sample{'s' * (len(log) != 1)} over {seconds:,.1f} s"
    return f"{text} ({(len(log) - 1) / seconds:.4g} Hz)" if seconds > 0 else text


def _notes(result: LogResult) -> Iterator[str]:
    """Yield the notes on a log that call for no action."""
    yield from (note for note in result.log.notes if not note.startswith(_WARNING_PREFIX))
    if result.log.magnetometer is None:
        yield "no magnetometer, so the heading counts from the first sample, and drifts"
    if result.log.truth is not None and result.score() is None:
        yield "not scored: no sample has both truth and movement"


def _warnings(result: LogResult) -> Iterator[str]:
    """Yield the reader's warnings, the sensor faults, and a line for each status bit set."""
    yield from (
        note[len(_WARNING_PREFIX) :]
        for note in result.log.notes
        if note.startswith(_WARNING_PREFIX)
    )
    yield from result.sensor_faults
    status = result.estimate.status.numpy()
    for bit, description in _STATUS_DESCRIPTIONS.items():
        if len(rows := np.flatnonzero(status & bit)):
            first_time = result.log.time[rows[0]] - result.log.time[0]
            yield (
                f"{description} at {len(rows):,} of the samples, first {first_time:.2f} s into "
                f"the log (status {bit.value}); check the readings there, and any --noise file"
            )


def _describe_final_state(estimate: Attitude) -> str:
    """Describe the last attitude and gyro bias, in degrees."""
    yaw, pitch, roll = rotations.to_euler(estimate.quaternion[-1]).rad2deg().tolist()
    bias = " ".join(f"{rate:z.2f}" for rate in estimate.bias[-1].rad2deg().tolist())
    return f"ends at roll {roll:z.1f}°, pitch {pitch:z.1f}°, yaw {yaw:z.1f}°; gyro bias {bias} °/s"


def _print_scores(console: Console, results: list[LogResult]) -> None:
    """Print a table of the RMSE of the logs that have ground truth."""
    rows = [(log_name(each.path), score) for each in results if (score := each.score()) is not None]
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
