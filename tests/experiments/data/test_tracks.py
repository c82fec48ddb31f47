"""The kinds of files of tracks, their rows, and their times."""

import datetime
import gzip
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose

from torch_riukf.experiments.data.datasets import data_module, read
from torch_riukf.tables.csv import reader

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T, X = np.array([0, 1, 3, 6, 10.0]), np.arange(10.0).reshape(5, 2)
TABLE = pd.DataFrame({"t": T, "x": X[:, 0], "y": X[:, 1]})
CSV = TABLE.to_csv(index=False)
NAMED = {"columns": ["t", "x", "y"]}


def save(path, content):
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, content, do_compression=True)
    elif path.suffix == ".npz":
        np.savez_compressed(path, **content)
    elif path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in content.items():
                archive.writestr(name, text)
    elif path.suffix == ".xlsx":
        with pd.ExcelWriter(path) as book:
            for name, sheet in content.items():
                sheet.to_excel(book, sheet_name=name, index=False)
    else:
        content.to_parquet(path)
    return str(path)


def load(path, content, run_format=2, **keys):
    keys = {"path": save(path, content), "time": "t", "ys": ["x", "y"]} | keys
    return read({k: v for k, v in keys.items() if v is not None}, torch.float64, run_format)


@pytest.mark.parametrize(
    ("name", "content", "keys"),
    [
        ("a.csv", CSV, {}),
        ("a.csv.gz", gzip.compress(CSV.encode()), {}),
        ("a.zip", {"a/b.csv": CSV, "__MACOSX/b.csv": ""}, {}),
        ("a.txt", TABLE.to_csv(sep=" ", index=False, header=False), NAMED),
        ("a.xlsx", {"notes": pd.DataFrame({"a": ["b"]}), "data": TABLE}, {}),
        ("a.xlsx", {"old": 2 * TABLE, "new": TABLE}, {"sheet": "new"}),
        ("a.parquet", TABLE, NAMED),
        ("a.mat", {"t": T, "x": X[:, :1], "y": X[:, 1], "gain": 3, "note": "hi"}, {}),
        ("a.mat", {"t": T[:, None], "xy": X.T}, {"ys": "xy"}),
        ("a.mat", {"log": {"t": T, "xy": X}}, {"ys": "log.xy", "time": "log.t"}),
        ("a.mat", {"all": TABLE.to_numpy(), "gain": 3}, NAMED),
        ("a.npz", {"all": TABLE.to_numpy().T}, NAMED),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_every_kind_of_file_gives_the_same_rows(tmp_path, monkeypatch, name, content, keys):
    monkeypatch.setattr(reader, "BLOCK_CHARS", 10)
    for rows in ([0, None], [1, 4]):
        [episode] = load(tmp_path / name, content, rows=rows, **keys)
        assert_allclose(episode.ys, X[slice(*rows)])
        assert_allclose(episode.us["dt"][1:, 0], np.diff(T[slice(*rows)]))


def test_rows_leaves_the_rest_unread_and_keeps_its_place(tmp_path):
    text = "t,x,y\n0,junk,1\n1,2,3\n2,4,5\n3,inf,7\nthe end\n"
    assert load(tmp_path / "a.csv", text, rows=[1, 3])[0].ys.tolist() == [[2, 3], [4, 5]]
    with pytest.raises(ValueError, match="line 5: 'x' is infinite"):
        load(tmp_path / "a.csv", text, rows=[1, 4])
    with pytest.raises(ValueError, match=r"row 3 \(counted from 0\) has no time"):
        load(tmp_path / "a.parquet", TABLE.replace({"t": {6: np.nan}}), rows=[2, 5])
    with pytest.warns(UserWarning, match="has only 5 rows, although dataset.rows ends at 9"):
        load(tmp_path / "a.csv", CSV, rows=[1, 9])


def test_a_split_may_have_its_own_rows_or_columns(tmp_path):
    path = save(tmp_path / "a.csv", CSV)
    keys = {"path": path, "ys": "x", "rows": [0, 3], "val": {"rows": [3, 5]}}
    for test, expected in (({"ys": "y"}, [1, 3, 5]), (path, [0, 2, 4, 6, 8])):
        splits = data_module(keys | {"test": test}, torch.float64, 0).splits
        found = [splits[name][0].ys.flatten().tolist() for name in ("train", "val", "test")]
        assert found == [[0, 2, 4], [6, 8], expected]


@pytest.mark.parametrize(
    ("name", "content", "keys", "message"),
    [
        ("a.csv", CSV, {"rows": [5, 9]}, "has 5 rows, but dataset.rows begins at 5"),
        ("a.csv", CSV, {"rows": [0, -1]}, r"must be \[start, stop\]"),
        ("a.csv", CSV, {"rows": 3}, r"must be \[start, stop\]"),
        ("a.csv", CSV, {"columns": "t"}, "must list a name for each column"),
        ("a.csv", CSV, {"columns": ["t", "x", "x"]}, "'x' twice"),
        ("a.csv", "0,1,2\n", {}, r"dataset.columns=\[NAME"),
        ("a.csv", "t,x,y\n01/02/2024,1,2\n", {}, "give dataset.date_order=dmy or dataset.date_"),
        ("a.csv", CSV, {"encoding": "klingon"}, "dataset.encoding 'klingon'"),
        ("a.csv", CSV, {"layout": "time_first"}, "give dataset.layout=rows"),
        ("a.csv.xz", b"\xfd7zXZ\0", {}, "compressed with xz"),
        ("a.zip", {"a.csv": CSV, "b.csv": CSV}, {}, "must hold one file"),
        ("a.xlsx", {"a": TABLE, "b": TABLE}, {}, "'a', 'b' .* dataset.sheet=NAME"),
        ("a.mat", {"t": T, "x": T, "yy": T}, {}, "no column 'y'; did you mean 'yy'"),
        ("a.mat", {"t": T, "x": T, "y": T * 1j}, {}, "'y' is not an array of real numbers"),
        ("a.mat", {"a": X}, NAMED, "dataset.columns needs one matrix with 3 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_refusals_name_a_key(tmp_path, name, content, keys, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path / name, content, **keys)


@pytest.mark.parametrize(
    ("header", "name", "seconds"),
    [
        ("#timestamp [ns],x", "timestamp", 1e-9),
        ("Time (Milliseconds),x", "time", 1e-3),
        ("t,x\nµs,m", "t", 1e-6),
        ("t,x\n(min),(m)", "t", 60),
        ("t,x\n# ms,m", "t", 1e-3),
        ("time_us,x", "time_us", 1e-6),
        ("TimeUS,x", "TimeUS", 1e-6),
        ("t/h,x", "t/h", 3600),
        ("age [days],x", "age", 86400),
        ("day,x", "day", 1),
        ("times,x", "times", 1),
    ],
)
def test_a_unit_of_time_that_the_header_states(tmp_path, header, name, seconds):
    for run_format, expected in ((2, 4 * seconds), (1, 4)):
        [episode] = load(tmp_path / "a.csv", f"{header}\n1,0\n5,0\n", run_format, time=name, ys="x")
        assert episode.us["dt"][1].item() == pytest.approx(expected)


def test_the_users_unit_wins_over_the_header(tmp_path):
    with pytest.warns(UserWarning, match="states another unit than dataset.time_unit"):
        [episode] = load(tmp_path / "a.csv", "t [s],x\n0,0\n5,0\n", ys="x", time_unit="ms")
    assert episode.us["dt"][1] == 0.005


DAYS, CLOCKS = ["2023-02-28", "2023-03-02"], ["08:00:00", "09:00:30"]
TYPED = {
    "date": list(map(datetime.date.fromisoformat, DAYS)),
    "t": list(map(datetime.time.fromisoformat, CLOCKS)),
}


@pytest.mark.parametrize("name", ["a.csv", "a.txt", "a.parquet", "a.xlsx"])
@pytest.mark.parametrize(
    "columns",
    [
        {"date": DAYS, "t": CLOCKS},
        {"t": CLOCKS, "Datum": ["28.02.2023", "02.03.2023"]},
        {"utc_date": ["20230228", "20230302"], "t": CLOCKS},
        TYPED,
        {"t": ["20230228T080000", "20230302T090030"]},
        {"t": ["20230228T090000.5+0100", "20230302T090030.5Z"]},
        {"t": ["20230228_080000", "20230302_090030"]},
        {"t": ["20230228080000", "20230302090030"]},
        {"t": ["1000", "177430"]},
    ],
    ids=lambda columns: str(columns["t"][0]) + next(iter(columns)),
)
def test_every_spelling_of_time_in_every_kind_of_file(tmp_path, name, columns):
    table = pd.DataFrame(columns | {"x": [1, 2]})
    text = table.to_csv(index=False, sep=" " if name == "a.txt" else ",")
    content = {"a.parquet": table, "a.xlsx": {"a": table}}.get(name, text)
    warnings.filterwarnings("ignore", ".*as dates that begin with the year")
    [episode] = load(tmp_path / name, content, ys="x")
    assert episode.us["dt"][1] == 2 * 86400 + 3600 + 30


def test_rows_with_no_episode_or_time_may_be_skipped(tmp_path):
    text = "id,t,x\na,0,1\n,1,2\nb,,3\nc,3,4\n"
    with pytest.raises(ValueError, match=r"line 3 names no episode.* dataset.invalid=skip"):
        load(tmp_path / "a.csv", text, ys="x", episode="id")
    with pytest.warns(UserWarning, match="left out 2 such rows"):
        episodes = load(tmp_path / "a.csv", text, ys="x", episode="id", invalid="skip")
    assert [episode.ys.item() for episode in episodes] == [1, 4]


def test_with_no_time_an_empty_line_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="line 4 holds no row"):
        load(tmp_path / "a.csv", "x,y\n1,2\n3,4\n,\n5,6\n", time=None)
