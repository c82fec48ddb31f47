"""Input past a limit is refused for that cause, and unrelated data do not count."""

import gzip

import numpy as np
import openpyxl
import pytest
import scipy.io

from torch_riukf.tables import errors
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.reader import read_table
from torch_riukf.tables.table import TableRequest


def read(path, name="x"):
    return read_table(path, TableRequest(numbers=[name]))


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_only_the_arrays_in_use_count_as_unpacked(name, tmp_path, monkeypatch):
    monkeypatch.setattr(errors, "MAX_UNPACKED", 10_000)
    arrays = {"x": np.arange(3.0), "bytes": np.zeros(2000, np.uint8)}
    if (path := tmp_path / name).suffix == ".npz":
        np.savez_compressed(path, **arrays)
    else:
        scipy.io.savemat(path, arrays | {"struct": {"y": np.zeros(2000)}}, do_compression=True)
        with pytest.raises(FileError, match=r"unpacks to .* past the limit"):
            read(path, "struct.y")
    assert read(path).numbers["x"].tolist() == [0, 1, 2]
    with pytest.raises(FileError, match=r"unpacks to .* past the limit"):
        read(path, "bytes")


def test_gzip_past_the_limit(save, monkeypatch):
    monkeypatch.setattr(errors, "MAX_UNPACKED", 10_000)
    with pytest.raises(FileError, match=r"a.csv.gz: unpacks to .* past the limit"):
        read(save(gzip.compress(b"x\n" + b"1\n" * 5000), name="a.csv.gz"))


@pytest.mark.parametrize("separator", ", ")
def test_the_widest_table_is_read_and_a_wider_one_refused(separator, save):
    def table(width):
        names = [f"a_rather_long_name_{k}" for k in range(width - 1)]
        return save([separator.join([*names, "x"]), separator.join(map(str, range(width)))])

    assert read(table(16_384)).numbers["x"].tolist() == [16_383]
    for width in (16_385, 100_000):
        with pytest.raises(FileError, match="line 1 has more than the limit of 16,384 columns"):
            read(table(width))


def test_a_line_with_no_end(save):
    with pytest.raises(FileError, match="line 2 is longer than the limit"):
        read(save("x\n" + "1" * 1_100_000))


@pytest.mark.parametrize("cell", ["XFD1048576", "XFD5000", "B1048576"])
def test_a_far_cell_of_a_sheet_is_left_out(cell, tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "x"], [0, 5], [1, 6]):
        book.active.append(row)
    book.active[cell] = "oops"
    book.save(tmp_path / "a.xlsx")
    table = read(tmp_path / "a.xlsx")
    assert table.numbers["x"].tolist() == [5, 6]
    assert table.notes == (f"left out 1 cell far from the table, the first being {cell}",)
    for k in range(20):
        book.active[f"XFD{10**6 + k}"] = k
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(FileError, match="spans more than the limit"):
        read(tmp_path / "a.xlsx")
