"""How the bytes of a log become text."""

import codecs
import re

from charset_normalizer import from_bytes

from torch_riukf.tables.errors import FileError, quote

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it starts with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTAINERS = {
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
}
_CODE_PAGES = ("cp1252", "cp850", "mac_roman", "cp932", "gbk", "cp949")
_UNIT_SIGNS = re.compile("°/s|[µμ][Ts]|s²")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def find_encoding(head: bytes, flag: str | None, notes: list[str]) -> str:
    """The encoding of a file that starts with `head`. Refuses one that is not text."""
    for signature, remedy in _CONTAINERS.items():
        if head.startswith(signature):
            raise FileError(remedy)
    encoding = flag or _marked(head) or _unmarked(head, notes)
    try:
        text = head.decode(encoding, errors="replace")
    except (LookupError, ValueError):
        raise FileError(f"--encoding {quote(encoding)} is not a known text encoding") from None
    text = text.rstrip("\x00") or text  # A logger that loses power pads its file with zeros.
    if len(_CONTROL.findall(text)) > len(text) / 50:
        raise FileError("is binary, and of no kind that is read (if it is text, give --encoding)")
    return encoding


def _marked(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each ASCII character.
    start = head[:2000]
    even, odd = (start[i::2].count(0) / len(start) for i in (0, 1))
    if max(even, odd) > 0.4 and min(even, odd) < 0.05:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _unmarked(head: bytes, notes: list[str]) -> str:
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
    # for statistics, so the page that makes sense of them comes before the likeliest one.
    foreign = b"\n".join(line for line in head.splitlines() if not line.isascii())[:20_000]
    likeliest = [match.encoding for match in from_bytes(foreign, cp_isolation=list(_CODE_PAGES))]
    signs = {
        page: len(_UNIT_SIGNS.findall(foreign.decode(page, errors="replace")))
        for page in (*_CODE_PAGES, "utf-8")
    }
    best = max(signs, key=signs.__getitem__)
    if not signs[best]:
        # A double-byte page, wrongly chosen, could swallow a separator.
        best = next((page for page in likeliest if page in _CODE_PAGES[:3]), "cp1252")
    notes.append(f"not valid UTF-8, so read as {best} (--encoding overrides)")
    return best
