"""Flawed logs are read with a note, or refused with the cause."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.io.helpers import (
    error_message,
)
from torch_riukf.io import FileError, read_imu
from torch_riukf.tables import errors
from torch_riukf.tables.csv import reader


@pytest.fixture
def lines(recording, table):
    return table(recording)


def set_cells(lines, line, columns, value):
    cells = lines[line - 1].split(",")
    for column in columns:
        cells[column] = value
    lines[line - 1] = ",".join(cells)


def has_note(read, text):
    return any(text in note for note in read.notes)


def test_gap_and_repeated_stamp(lines, save):
    read = read_imu(save([*lines[:51], lines[50], *lines[51:101], *lines[151:]]))
    assert len(read) == 251
    assert_allclose(read.dt[[50, 101]], [0, 0.51])
    assert has_note(read, "1 repeated time stamp, the first at line 52")
    assert has_note(read, "0.51 s, ends at line 103")


def test_a_coarse_clock_is_spread_over_its_samples(recording, table, save):
    stamps = (np.arange(300) + 4) // 10 / 10
    read = read_imu(save(table(recording, stamps=stamps)), time_unit="s")
    assert_allclose(read.time, stamps)
    assert_allclose(read.dt, recording.dt)


@pytest.mark.parametrize("style", ["empty", "NaN", "0", "held", "short"])
def test_slower_magnetometer(style, recording, lines, save):
    for k in (k for k in range(300) if k % 4):
        field = {"empty": [""] * 3, "short": [], "held": lines[k].split(",")[7:]}
        lines[k + 1] = ",".join(lines[k + 1].split(",")[:7] + field.get(style, [style] * 3))
    expected = np.where(np.arange(300)[:, None] % 4, np.nan, recording.magnetometer)
    read = read_imu(save(lines))
    assert_allclose(read.magnetometer, expected, atol=1e-9)
    assert_allclose(read.accelerometer, recording.accelerometer, atol=1e-9)
    assert has_note(read, "magnetometer")


def test_empty_cells(recording, lines, save):
    for line, column in [(2, 0), (12, 1), (22, 5), (32, 0)]:
        set_cells(lines, line, [column], "")
    read = read_imu(save(lines))
    assert_allclose(read.time, recording.time, atol=1e-12)
    assert_allclose(read.gyro[10, 0], recording.gyro[[9, 11], 0].mean())
    assert np.flatnonzero(np.isnan(read.accelerometer)).tolist() == [60, 61, 62]
    assert all(has_note(read, f"line {line}") for line in (2, 12, 22))


@pytest.mark.parametrize(("keep", "samples"), [(3, 299), (20, 300), (70, 300), (-10, 300)])
def test_cut_off_last_line(keep, samples, recording, lines, save):
    read = read_imu(save("\n".join([*lines[:-1], lines[-1][:keep]])))
    assert len(read) == samples
    assert has_note(read, "line 301, the last, is cut off")
    for name in ("accelerometer", "magnetometer"):  # A cut cell must not be used.
        values, expected = getattr(read, name), getattr(recording, name)[:samples]
        assert_allclose(np.where(np.isnan(values), expected, values), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        (2, "oops", "'oops' in column 'gy'"),
        (2, "1.2\x003", "not a number"),
        (2, '"1,234"', "not a number"),
        (2, "1,5", "has 11 cells"),
        (2, "-9999", "past the range"),
        (5, "1e300", "past the range"),
        (0, "#DIV/0!", "as a time"),
        (0, "0.5", "backwards"),
    ],
)
def test_a_bad_cell_names_its_line(column, value, cause, recording, table, save, monkeypatch):
    monkeypatch.setattr(reader, "BLOCK_CHARS", 5000)
    lines = ["A title", "", *table(recording, "t,gx (rad/s),gy,gz,ax,ay,az,mx,my,mz")]
    lines.insert(50, "# a comment")
    set_cells(lines, 200, [column], value)
    message = error_message(save(lines))
    assert "line 200" in message
    assert cause in message


def test_a_row_that_lost_a_cell_is_not_shifted(lines, save):
    lines[99] = lines[99].split(",", 1)[1]
    assert "line 100 has 9 cells" in error_message(save(lines))


def test_an_ambiguous_date(recording, table, save):
    stamps = [f"01/02/2024 10:00:{t:05.2f}" for t in recording.time]
    assert "--date-order" in error_message(save(table(recording, stamps=stamps)))


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("gyro_unit", "furlongs"),
        ("rate", 0),
        ("rate", float("nan")),
        ("encoding", "klingon"),
        ("encoding", "hex"),
        ("date_order", "ymd"),
        ("columns", "time,gx"),
        ("columns", "time,what"),
        ("columns", "gx=nothing"),
    ],
)
def test_bad_options_name_their_flag(option, value, lines, save):
    assert "--" + option.replace("_", "-") in error_message(save(lines), **{option: value})


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (b"", "a.csv", "is empty"),
        (b"\n \n", "a.csv", "no samples"),
        (b"time,gx,gy,gz,ax,ay,az\n", "a.csv", "no samples"),
        (np.random.default_rng(0).bytes(5000), "a.csv", "binary"),
        (bytes(5000), "a.csv", "binary"),
        (gzip.compress(b"time")[:-6], "a.csv.gz", "damaged, or not a gzip"),
        (b"not MATLAB's" * 50, "a.mat", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_are_no_log(content, name, cause, save):
    message = error_message(save(content, name=name))
    assert name in message
    assert cause in message


def test_paths_that_are_no_file(tmp_path):
    assert "No such file" in error_message(tmp_path / "absent.csv")
    assert "is a directory" in error_message(tmp_path)


def test_size_limits(lines, save, monkeypatch):
    path = save(lines)
    monkeypatch.setattr(errors, "MAX_ROWS", 299)
    assert "more than the limit" in error_message(path)
    monkeypatch.setattr(errors, "MAX_BYTES", 1000)
    assert "past the limit" in error_message(path)


def test_damage_at_random_raises_nothing_else(lines, save):
    rng = np.random.default_rng(0)
    whole = "\n".join(lines[:40]).encode()
    outcomes = set()
    for _ in range(300):
        data = np.frombuffer(whole, np.uint8)[: rng.integers(1, len(whole))].copy()
        data[rng.integers(len(data), size=2)] = rng.choice(list(b'\0\n\r",;:#e-. 9\xff'), size=2)
        try:
            outcomes.add(bool(np.isfinite(read_imu(save(data.tobytes())).gyro).all()))
        except FileError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
