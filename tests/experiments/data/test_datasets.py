from math import nan

import numpy as np
import pandas as pd
import pytest
import torch

from torch_riukf.experiments.data.datasets import data_module, read

F64 = torch.float64
TABLE = pd.DataFrame(
    {
        "id": [10, 2, 10, 2, 10],
        "t": [1.0, 5.0, 1.5, 7.0, 3.5],
        "x": [1.0, 2, nan, 4, 5],
        "y": [6.0, 7, 8, 9, 10],
        "push": [0.1, 0.2, 0.3, 0.4, 0.5],
    }
)
KEYS = {"episode": "id", "time": "t", "ys": ["x", "y"]}
EXPECTED = [
    ([[2, 7], [4, 9]], [[0], [2]]),
    ([[1, 6], [nan, 8], [5, 10]], [[0], [0.5], [2]]),
]
STAMPS = pd.Timestamp("2024-02-29 23:59:58") + pd.to_timedelta(TABLE["t"], "s")
PADDED = {
    "xy": np.array([[[2, 7], [4, 9], [0, 0]], [[1, 6], [nan, 8], [5, 10]]]),
    "t": np.array([[5, 7, 0], [1, 1.5, 3.5]]),
    "n": np.array([2, 3]),
}
PADDED_KEYS = {"episode": None, "ys": "xy", "lengths": "n"}


def arrays(table):
    return {name: table[name].to_numpy(copy=True) for name in table}


def save(path, content):
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    elif path.suffix == ".npz":
        np.savez(path, **content)
    elif path.suffix == ".pt":
        torch.save({name: torch.tensor(array) for name, array in content.items()}, path)
    else:
        content.to_parquet(path) if path.suffix == ".parquet" else content.to_csv(path, index=False)
    return str(path)


def load(path, content, **keys):
    keys = {"path": save(path, content), **KEYS, **keys}
    return list(read({key: value for key, value in keys.items() if value is not None}, F64))


def assert_close(found, expected):
    torch.testing.assert_close(found, torch.tensor(expected, dtype=F64), equal_nan=True)


@pytest.mark.parametrize(
    ("name", "content", "keys"),
    [
        ("a.csv", TABLE, {}),
        ("a.txt", TABLE.to_csv(sep=";", decimal=",", index=False).encode("utf-16"), {}),
        ("a.csv", TABLE.assign(t=STAMPS), {}),
        ("a.csv", TABLE.assign(id=["é 1", "a", "é\xa01", "a", "e\u0301  1"]), {}),
        ("a.csv", TABLE.assign(id=["10", "2.0", "10.0", "2", "10"]), {}),
        ("a.csv", TABLE.assign(t=STAMPS.astype("M8[ns]").astype(int)), {"time_unit": "ns"}),
        ("a.parquet", TABLE.assign(t=STAMPS.dt.tz_localize("Europe/Paris")), {}),
        ("a.parquet", TABLE.assign(id=pd.Categorical(TABLE["id"].astype(str))), {}),
        ("a.parquet", TABLE.assign(xy=TABLE[["x", "y"]].to_numpy().tolist()), {"ys": "xy"}),
        ("a.npz", arrays(TABLE) | {"t": np.array([each.isoformat() for each in STAMPS])}, {}),
        ("a.pt", arrays(TABLE), {}),
        ("a.pt", PADDED, PADDED_KEYS | {"layout": "batch_first"}),
        (
            "a.npz",
            PADDED | {key: PADDED[key].swapaxes(0, 1) for key in ("xy", "t")},
            PADDED_KEYS | {"layout": "time_first"},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_format_gives_the_same_episodes(tmp_path, name, content, keys):
    for episode, (ys, dt) in zip(load(tmp_path / name, content, **keys), EXPECTED, strict=True):
        assert_close(episode.ys, ys)
        assert_close(episode.us["dt"], dt)


def test_rows_out_of_order_are_sorted_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="the time goes back at line 5"):
        found = load(tmp_path / "a.csv", TABLE[::-1])
    assert_close(found[1].ys, EXPECTED[1][0])
    with pytest.warns(UserWarning, match="1 rows have the time of an earlier row"):
        load(tmp_path / "a.csv", TABLE.iloc[[0, 0, 1]])


def test_an_empty_sensor_column_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match=r"\['x'\] are empty in every row"):
        load(tmp_path / "a.csv", TABLE.assign(x=nan))


def test_sensors_inputs_and_truth_by_column(tmp_path):
    keys = {"ys": {"a": "y", "m": [["y", "push"], ["push", "y"]]}, "truth": [None, "x"]}
    _, episode = load(tmp_path / "a.csv", TABLE, **keys, us={"x": "x"}, gaps="hold")
    assert_close(episode.ys["a"], [[6], [8], [10]])
    assert_close(episode.ys["m"][1], [[8, 0.3], [0.3, 8]])
    assert_close(episode.us["x"], [[1], [1], [5]])
    assert_close(episode.truth, [[nan, 1], [nan, nan], [nan, 5]])
    (whole,) = load(tmp_path / "a.csv", TABLE, episode=None, time=None, us=["push"])
    assert_close(whole.us, TABLE[["push"]].to_numpy())


@pytest.mark.parametrize(
    ("name", "content", "keys", "message"),
    [
        ("a.csv", TABLE, {"us": ["psh"]}, "no column 'psh'; did you mean 'push'"),
        ("a.parquet", TABLE, {"us": ["psh"]}, "no column 'psh'; did you mean 'push'"),
        ("a.npz", arrays(TABLE), {"us": ["psh"]}, "no column 'psh'; did you mean 'push'"),
        ("a.csv", TABLE, {"us": ["x"]}, "line 4 has no value for the input 'x'"),
        ("a.csv", TABLE[2:4], {"us": ["x"], "gaps": "hold"}, "begins at line 2 has no value"),
        ("a.csv", TABLE.assign(t=[1, 2, nan, 4, 5]), {}, "line 4 has no time"),
        ("a.csv", TABLE.assign(id=[1, nan, 1, 2, 1]), {}, "line 3 names no episode"),
        ("a.parquet", TABLE.assign(id=["a", None, "a", "b", "a"]), {}, "row 1 .* no episode"),
        ("a.parquet", TABLE.assign(y=[0, 0, np.inf, 0, 0]), {}, "row 2 .* 'y' is infinite"),
        ("a.parquet", TABLE.assign(y="high"), {}, "'y' must hold real numbers"),
        ("a.csv", TABLE.assign(x=nan, y=nan), {}, "hold no measurement"),
        ("a.csv", TABLE, {"ys": None}, "dataset.ys must name"),
        ("a.csv", TABLE, {"ys": ["x", True]}, "put it in quotes"),
        ("a.csv", TABLE, {"time_unit": "msec"}, "did you mean 'ms'"),
        ("a.npz", PADDED, {"episode": None, "ys": "xy"}, "set dataset.layout"),
        ("a.npz", PADDED | {"n": [2, 4]}, PADDED_KEYS | {"layout": "batch_first"}, "from 1 to 3"),
        ("a.npz", arrays(TABLE.astype(object)), {}, "plain arrays"),
        ("a.npz", arrays(TABLE) | {"y": [1]}, {}, "one number of rows"),
        ("a.npz", "id,t,x,y", {}, "not an NPZ archive"),
        ("a.pt", "id,t,x,y", {}, "a dict of tensors"),
        ("a.parquet", "id,t,x,y", {}, "cannot be read as Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_an_error_that_names_the_cause(tmp_path, name, content, keys, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path / name, content, **keys)


def test_the_split_is_by_episode_and_follows_only_the_seed(tmp_path):
    table = pd.DataFrame({"id": np.arange(40) // 2, "x": np.arange(40) // 2})

    def split(table, seed, **keys):
        keys = {"path": save(tmp_path / "a.csv", table), "episode": "id", "ys": "x", **keys}
        splits = data_module({"test": 0.1} | keys, F64, seed).splits
        return [[int(e.ys.mean()) for e in splits[name]] for name in ("train", "val", "test")]

    train, val, test = found = split(table, 0)
    assert (len(val), len(test), sorted(train + val + test)) == (4, 2, list(range(20)))
    assert split(table.sample(frac=1, random_state=0), 0) == found != split(table, 1)
    assert split(table, 0, val=save(tmp_path / "b.csv", table[:4]))[1] == [0, 1]


def test_each_file_of_a_pattern_is_an_episode(tmp_path):
    for name, rows in TABLE.groupby("id"):
        save(tmp_path / f"{name}.csv", rows)
    found = read({"path": str(tmp_path / "*.csv"), "ys": ["x", "y"]}, F64)
    assert_close(found[0].ys, EXPECTED[1][0])
    assert_close(found[1].ys, EXPECTED[0][0])
