"""Detects the encoding of a text file, and reads its first lines."""

import codecs
import io
import re
from pathlib import Path

from charset_normalizer import from_bytes

from torch_riukf.tables import errors
from torch_riukf.tables.errors import FileError, quote
from torch_riukf.tables.files import HEAD_BYTES, read_head

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it starts with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_MIN_LINES, _MAX_LINE_CHARS = 20, 1_000_000
_CODE_PAGES = ("cp1252", "cp850", "mac_roman", "cp932", "gbk", "cp949")
_UNIT_SIGNS = re.compile("°/s|[µμ][Ts]|s²")
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_first_lines(path: Path, encoding: str | None, notes: list[str]) -> tuple[list[str], str]:
    """Read the whole lines at the start of a text file. Return them and its encoding.

    These are the lines in its first `HEAD_BYTES`, or more for a wide table. The encoding is
    detected if it is None.
    """
    head = read_head(path)
    encoding = _find_encoding(head, encoding, notes)
    with io.TextIOWrapper(io.BytesIO(head), encoding, errors="replace") as stream:
        text = stream.read()
    is_cut = len(head) == HEAD_BYTES
    if is_cut and text.count("\n") < _MIN_LINES:
        with path.open(encoding=encoding, errors="replace") as stream:
            text = "".join(stream.readline(_MAX_LINE_CHARS) for _ in range(_MIN_LINES))
            is_cut = bool(stream.read(1))
    lines = text.replace("\ufeff", "").rstrip("\x00\x1a").split("\n")
    _check_width(lines)
    return (lines[:-1] if is_cut else lines), encoding


def estimate_rows(path: Path, first_lines: list[str]) -> float:
    """Estimate from the result of `read_first_lines` how many rows a file has at least."""
    return path.stat().st_size / HEAD_BYTES * len(first_lines) / 1.5


def _check_width(lines: list[str]) -> None:
    """Refuse a table whose first lines have too many columns or characters."""
    for number, line in enumerate(lines, 1):
        if len(line) < errors.MAX_COLUMNS:
            continue
        separator = next((each for each in "\t;|," if line.count(each) > 100), None)
        if len(line.split(separator)) > errors.MAX_COLUMNS:
            raise FileError(
                f"line {number} has more than the limit of {errors.MAX_COLUMNS:,} columns; give "
                "each step a row of its own, or save wide arrays as .npz"
            )
        if len(line) >= _MAX_LINE_CHARS:
            raise FileError(
                f"line {number} is longer than the limit of {_MAX_LINE_CHARS:,} characters"
            )


def _find_encoding(head: bytes, given: str | None, notes: list[str]) -> str:
    """Find the encoding of a file that starts with `head`, and refuse a file that is not text."""
    encoding = given or _detect_unicode(head) or _guess_encoding(head, notes)
    try:
        text = head.decode(encoding, errors="replace")
    except (LookupError, ValueError):
        raise FileError(f"--encoding {quote(encoding)} is not a known text encoding") from None
    text = text.rstrip("\x00") or text  # A logger that loses power pads its file with zeros.
    if len(_CONTROL_CHARACTER.findall(text)) > len(text) / 50:
        raise FileError("is binary, and of no kind that is read (if it is text, give --encoding)")
    return encoding


def _detect_unicode(head: bytes) -> str | None:
    """Detect an encoding from its byte-order mark, or UTF-16 from its zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each ASCII character.
    start = head[:2000]
    even, odd = (start[i::2].count(0) / len(start) for i in (0, 1))
    if max(even, odd) > 0.4 and min(even, odd) < 0.05:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess_encoding(head: bytes, notes: list[str]) -> str:
    """Choose between UTF-8 and the legacy code pages, for a file with no byte-order mark."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    text = head.decode("utf-8", errors="replace")
    if 3 * (stray := text.count("\ufffd")) < len(re.findall("[^\x00-\x7f]", text)) - stray:
        notes.append("read as UTF-8, although a few of its bytes are not (--encoding overrides)")
        return "utf-8"
    # Numbers read alike in every code page. The signs in the units do not, and they are too few
    # for statistics, so the page that decodes them is preferred to the likeliest one.
    non_ascii = b"\n".join(line for line in head.splitlines() if not line.isascii())[:20_000]
    likeliest = [match.encoding for match in from_bytes(non_ascii, cp_isolation=list(_CODE_PAGES))]
    sign_counts = {
        page: len(_UNIT_SIGNS.findall(non_ascii.decode(page, errors="replace")))
        for page in (*_CODE_PAGES, "utf-8")
    }
    best = max(sign_counts, key=sign_counts.__getitem__)
    if not sign_counts[best]:
        # A double-byte page, wrongly chosen, could swallow a separator.
        best = next((page for page in likeliest if page in _CODE_PAGES[:3]), "cp1252")
    notes.append(f"not valid UTF-8, so read as {best} (--encoding overrides)")
    return best
