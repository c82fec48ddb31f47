"""Each kind of file gives the same `Table`."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

from torch_riukf.tables.errors import FileError
from torch_riukf.tables.reader import read_table
from torch_riukf.tables.table import TableRequest

START = 1_700_000_000_000_000_001
COLUMNS = {"id": [7, 7, 8], "t": [START, START + 3, START + 4], "x": [1.25, np.nan, -3.5]}


@pytest.fixture(params=["a.csv", "a.parquet", "a.npz", "a.pt"])
def path(request, tmp_path):
    path = tmp_path / request.param
    if path.suffix == ".csv":
        pd.DataFrame(COLUMNS).to_csv(path, index=False)
    elif path.suffix == ".parquet":
        pd.DataFrame(COLUMNS).to_parquet(path)
    elif path.suffix == ".npz":
        np.savez(path, **COLUMNS)
    else:
        torch.save({name: torch.tensor(values) for name, values in COLUMNS.items()}, path)
    return path


def test_every_kind_of_file_gives_the_same_table(path):
    table = read_table(path, TableRequest(numbers=["x"], labels=["id"], times=["t"]))
    assert len(table) == 3
    assert_array_equal(table.numbers["x"], COLUMNS["x"])
    assert list(map(int, table.labels["id"])) == COLUMNS["id"]
    assert table.times["t"].origin == START
    assert table.times["t"].offsets.tolist() == [0, 3, 4]
    assert table.locate(1) == ("line 3" if path.suffix == ".csv" else "row 1 (counted from 0)")


def test_a_missing_column_gets_a_suggestion(path):
    with pytest.raises(FileError, match=f"{path.name}: has no column 'ids'; did you mean 'id'"):
        read_table(path, TableRequest(numbers=["x"], labels=["ids"]))
