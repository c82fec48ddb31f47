from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torch_riukf.tables.csv import reader
from torch_riukf.tables.errors import FileError
from torch_riukf.tables.reader import read_table
from torch_riukf.tables.table import TableRequest


def read_csv(path, **request):
    return read_table(path, TableRequest(**request))


PLAIN = "track,t,x,remark\nNA,0.5,1.25,a\nNA,1.5,,b\n007,0.25,-3.5,c\n"
FORMS = {
    "plain": PLAIN,
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs and CRLF": PLAIN.replace(",", "\t").replace("\n", "\r\n"),
    "spaces": PLAIN.replace(",,", ",nan,").replace(",", "  "),
    "UTF-16": PLAIN.encode("utf-16"),
    "code page": PLAIN.replace("remark", "°C").encode("cp1252"),
    "title, blanks, comment": "Boats, 2024\n\n" + PLAIN.replace("\n0", "\n,,,\n# a,1,2,3\n0"),
    "header as a comment": "# " + PLAIN,
    "units and case": PLAIN.replace("track,t,x", "Track, T (s), x [m]"),
    "units and totals": PLAIN.replace("k\n", "k\n,s,(m),\n") + "Total,2.25,-2.25,\n",
    "quotes": PLAIN.replace("NA", '"NA"').replace(",a", ',"two,\nlines"'),
    "repeated header": PLAIN.replace("007", "track,t,x,remark\n007").rstrip(),
}


@pytest.mark.parametrize("block", [30, reader.BLOCK_CHARS])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_columns(form, block, save, monkeypatch):
    monkeypatch.setattr(reader, "BLOCK_CHARS", block)
    table = read_csv(save(FORMS[form]), numbers=["x"], labels=["track"], times=["t"])
    assert list(table.numbers) == ["x"]
    assert_array_equal(table.numbers["x"], [1.25, np.nan, -3.5])
    assert table.labels["track"].tolist() == ["NA", "NA", "007"]
    assert_array_equal(table.times["t"].offsets, [0.5, 1.5, 0.25])


def test_a_stray_byte_does_not_spoil_utf_8(save):
    table = read_csv(save("id,x\nZoë Müller-Côté,1\n".encode() + b"\xff,2\n"), labels=["id"])
    assert table.labels["id"][0] == "Zoë Müller-Côté"


def test_one_column_and_labels_that_look_like_comments(save):
    assert read_csv(save("x\n1,5\n\n2,5\n"), numbers=["x"]).numbers["x"].tolist() == [1.5, 2.5]
    table = read_csv(save("id,x\n#1,2\n\n#2,3\n"), numbers=["x"], labels=["id"])
    assert (table.labels["id"].tolist(), table.lines.tolist()) == (["#1", "#2"], [2, 4])


MAY_3 = int(datetime(2024, 5, 3, tzinfo=UTC).timestamp())


@pytest.mark.parametrize(
    ("cells", "origin", "step"),
    [
        (["1700000000000000001", "1700000000000000004"], 1700000000000000001, 3),
        (["2024-05-03", "2024-05-04"], MAY_3, 86400),
        (["2024-05-03T02:00:00+02:00", "2024-05-03T00:00:00.25Z"], MAY_3, 0.25),
        (["03/05/2024 00:00", "13/05/2024 06:30"], MAY_3, 864000 + 23400),
        (["3 May 2024", "4 May 2024"], MAY_3, 86400),
    ],
)
def test_times_keep_every_digit(cells, origin, step, save):
    table = read_csv(save(["t,x", ",0", *(f"{c},1" for c in cells)]), times=["t"], labels=["t"])
    times = table.times["t"].in_seconds()
    assert times.origin == Decimal(origin)
    assert_array_equal(times.offsets, [np.nan, 0, step])
    assert table.labels["t"].tolist() == ["", *cells]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,y\n1,2\n", "has no column 'x'; the choices are 't', 'y'"),
        ("1,2\n3,4\n", "has no header"),
        ("t,x\n", "holds no rows"),
        ("t,x,x\n1,2,3\n", "columns 2 and 3 are both named 'x'"),
        ("t,x\n1,2\n3\n", "line 3 has 1 cell"),
        ("t,x\n1,2\n3,4,5\n", "line 3 has 3 cells"),
        ("t,x\n1,2\n2,abc\n", "line 3: 'abc' in column 'x'"),
        ('t,x\n1,"1,234"\n', "line 2: '1,234' in column 'x'"),
        ("t,x\n1,2\nsoon,3\n", "line 3: cannot read 'soon' as a time"),
        ("t,x\n01/02/2024,2\n", "day or the month first"),
        ("t,x\n13/02/2024,2\n02/14/2024,2\n", "line 3: .* is not in the order dmy"),
    ],
)
def test_refusals_name_the_file_and_the_cause(text, message, save):
    with pytest.raises(FileError, match=f"log.csv: .*{message}"):
        read_csv(save(text), numbers=["x"], times=["t"])
