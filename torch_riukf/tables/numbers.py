"""Converts cells to numbers, including those with decimal commas or thousands separators."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_riukf.tables.errors import FileError, quote

LineNumbers = NDArray[np.int64]

# The spellings of an empty cell, in lower case.
EMPTY_CELLS = {"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
EMPTY_CELLS |= {"<na>", "#na", "#n/a n/a", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
_BOOLEANS = {"true": "1", "false": "0"}
_ANY_NUMBER = re.compile(
    r"'?[-+−]?(?:[.,]?\d+(?:[.,'’\s]\d+)*\.?(?:e[-+−]?\d+)?|inf(?:inity)?)|true|false",
    re.IGNORECASE,
)


def normalize_number(cell: object, decimal: str, is_stamp: bool = False) -> str:
    """Rewrite a cell in Python's spelling of numbers. An empty cell gives "nan".

    A cell that is not clearly a number gives text that `float` refuses.
    """
    text = str(cell).strip().lstrip("'").replace("−", "-")
    if text.casefold() in EMPTY_CELLS:
        return "nan"
    # "1,234" could be a thousand or have the wrong decimal mark. In a time stamp it is a thousand.
    thousands = "[.]" if decimal == "," else ","
    grouped = re.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}((?:(?:{thousands}|[\s'’])\d{{3}})+)([{decimal}]\d+)?", text
    )
    if grouped and (is_stamp or grouped[2] or not re.fullmatch(r"[.,]\d+", grouped[1])):
        text = re.sub(rf"{thousands}|[\s'’]", "", text)
    elif grouped:
        return "ambiguous"
    return _BOOLEANS.get(text.casefold(), text.replace(",", ".").replace("_", "?"))


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number, with either decimal mark. An empty cell does not."""
    return bool(_ANY_NUMBER.fullmatch(cell))


def parse_numbers(
    column: pd.Series, decimal: str, name: str | int, lines: LineNumbers
) -> NDArray[np.float64]:
    """Convert a column to float64. Parse it cell by cell if pandas has left it as text.

    An error names the line of the bad cell, and the column by its `name` or its number.
    """
    if column.dtype.kind in "fiub":
        return column.to_numpy(np.float64)
    numbers = np.empty(len(column))
    for i, cell in enumerate(column.tolist()):
        try:
            numbers[i] = float(normalize_number(cell, decimal))
        except ValueError:
            shown = name if isinstance(name, int) else quote(name)
            raise FileError(
                f"line {lines[i]}: {quote(cell)} in column {shown} is not a number with the file's "
                f"decimal mark, {decimal!r}; mend it, or empty the cell"
            ) from None
    return numbers


def parse_number_array(name: str, array: np.ndarray) -> NDArray[np.float64]:
    """Copy an array `(rows,)` to float64. It may hold text, spelled as in a CSV file."""
    if array.dtype.kind in "fiub":
        return array.astype(np.float64)
    return parse_numbers(pd.Series(array, dtype=object), ".", name, np.arange(1, len(array) + 1))


def cast_to_float(name: str, array: np.ndarray) -> NDArray[np.float64]:
    """Cast an array of any shape to float64 as NumPy does, but refuse complex numbers and times."""
    try:
        if array.dtype.kind not in "cmM":
            return array.astype(np.float64, copy=False)
        cause = f"it holds {array.dtype}"
    except (ValueError, TypeError) as error:
        cause = str(error)
    raise FileError(f"column {name!r} must hold real numbers: {cause}")
