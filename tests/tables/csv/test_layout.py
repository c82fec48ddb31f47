"""Headers of several rows, and files with none."""

import pytest

from torch_riukf.tables.errors import FileError
from torch_riukf.tables.reader import read_table
from torch_riukf.tables.table import TableRequest

ROWS = "0,1.5,2.5,3.5,4.5\n1,5.5,6.5,7.5,8.5\n"
HEADERS = {
    "repeated groups": "scorer,net,net,net,net\nparts,ear,ear,paw,paw\ncoords,x,y,x,y\n",
    "merged cells": "t,ear,,paw,\n,x,y,x,y\n",
    "short upper row": "t,ear,,paw\n,x,y,x,y\n",
    "settings above": "Rate,Frames,Markers,Units\n60,2,2,mm\nt,ear,,paw,\n,x,y,x,y\n\n",
    "row of numbers": "Take,7\n\n,Joint,Joint,Joint,Joint\n,1,1,2,2\n,ear,ear,paw,paw\nt,x,y,x,y\n",
    "IDs in between": ",ear,ear,paw,paw\n,7,7,8,8\nt,x,y,x,y\n",
    "units": "t,ear,,paw,\n,x,y,x,y\ns,mm,mm,mm,mm\n",
    "units in between": "t,ear,,paw,\ns,mm,mm,mm,mm\n,x,y,x,y\n",
    "an unknown unit": "t,ear,,paw,\n,x,y,x,y\nticks,mm,mm,mm,mm\n",
    "a copy of a row above": ROWS.split()[0] + "\nt,ear,,paw,\n,x,y,x,y\n",
    "units in the groups": "t,Ear (mm),,Paw (mm),\n,X,Y,X,Y\n",
    "comments": "# t,ear,,paw,\n# ,x,y,x,y\n",
    "name of the index": ",ear,ear,paw,paw\n,x,y,x,y\nt,,,,\n",
    "placeholders": "t,ear,ear,paw,paw\nUnnamed: 0_level_1,x,y,x,y\n",
    "three levels": "t,cat,,,\n,ear,,paw,\n,x,y,x,y\n",
}


def read(path, *numbers, **request):
    table = read_table(path, TableRequest(numbers=numbers, **request))
    return [column.tolist() for column in table.numbers.values()]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("form", HEADERS)
def test_the_rows_of_a_header_are_joined(form, separator, save):
    text = (HEADERS[form] + ROWS).replace(",", separator)
    path = save(text.replace(".", ",") if separator == ";" else text)
    assert read(path, "ear y", "paw x") == [[2.5, 6.5], [3.5, 7.5]]


def test_any_unique_ending_and_any_row_of_names_serves(save):
    path = save("ID,POS_X,POS_Y\nSpot ID,Left X,Left Y\n,(m),(m)\n1,2,3\n")
    for name in ("POS_Y Left Y", "Left Y", "Y", "POS_Y", "Left Y (m)"):
        assert read(path, name) == [[3]]


def test_an_ending_that_is_not_unique_gets_the_choices(save):
    path = save(HEADERS["merged cells"] + ROWS)
    with pytest.raises(FileError, match=r"columns 2 and 4 .* write 'ear x' or 'paw x'"):
        read(path, "x")
    with pytest.raises(FileError, match="columns 2 and 3 are both named 'ear'"):
        read(path, "ear")


def test_a_setting_above_the_header_names_no_column(save):
    with pytest.raises(FileError, match="has no column 'rate'"):
        read(save("rate,50,gain\nt,x,y\n1,2,3\n"), "x", "y", "rate")


def test_a_damaged_first_row_is_no_header(save):
    with pytest.raises(FileError, match="line 2: 'lost' in column 'x'"):
        read(save("t,x\n0,lost\n1,2\n"), "x")


def test_units_in_brackets_between_spaces(save):
    assert read(save("t [s] x [m]\n0 5\n1 6\n"), "x") == [[5, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "0 a 1.5e+00\n1 b 2.5e+00\n",
        "0,a,1.5,\n1,b,2.5,\n",
        "0;a;1,5\r\n1;b;2,5",
        "# recorded in 2024, by 2 cameras\n\n0\ta\t1.5\n1\tb\t2.5\n",
        "Trial 4 of the day\n0, a, 1.5\n1, b, 2.5\n",
        "t,name,x\n0,a,1.5\n1,b,2.5\n",
        "2024-01-01 10:00:00 a 1.5\n2024-01-01 10:00:01 b 2.5\n",
    ],
)
def test_columns_names_a_file_with_no_header(text, save):
    request = TableRequest(numbers=["x"], times=["t"], columns=["t", None, "x"])
    table = read_table(save(text), request)
    assert table.numbers["x"].tolist() == [1.5, 2.5]
    assert table.times["t"].in_seconds().offsets.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("1.0e+00 2.0e-01\n3.0e+00 4.0e-01\n", None, "has no header .* --columns"),
        ("# poses\n1 2\n3 4\n", None, "has no header .* --columns"),
        ("car,1,2\ncar,3,4\n", None, "has no header .* --columns"),
        ("1 2 3\n4 5 6\n", ["t", "x"], "line 1 has 3 cells, but --columns has 2 names"),
        ("1\n3 4\n5 6\n", ["t", "x"], "line 1 has 1 cell"),
        ("1 oops\n3 4\n", ["t", "x"], "line 1: 'oops'"),
        ("x,t\n1,2\n", ["t", "x"], "line 1 names column 2 't'"),
        ("1,2\n", ["t", "xx"], "--columns has no name 'x'; did you mean 'xx'"),
    ],
)
def test_refusals_of_a_file_with_no_header(text, columns, message, save):
    with pytest.raises(FileError, match=message):
        read(save(text), "x", columns=columns)
