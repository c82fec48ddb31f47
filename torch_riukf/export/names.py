"""Turns any text into an identifier or a comment that is safe in C and in C++."""

import json
import re
import unicodedata
from collections.abc import Iterable

# Keywords of both languages, and the lower-case macros of common compilers and headers.
_RESERVED = frozenset(
    """alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char class
    co_await co_return co_yield compl complex concept const const_cast consteval constexpr constinit
    continue contract_assert decltype default delete do double dynamic_cast else emit enum errno
    explicit export extern false far float for friend goto i386 if imaginary inline int interface
    linux long math_errhandling mips mutable namespace near new noexcept noreturn not not_eq nullptr
    operator or or_eq private protected public register reinterpret_cast requires restrict return
    short signals signed sizeof slots small static static_assert static_cast stderr stdin stdout
    struct sun switch template this thread_local throw true try typedef typeid typename typeof
    typeof_unqual union unix unsigned using virtual void volatile while xor xor_eq""".split()  # noqa: SIM905
)
_HEADERS = frozenset(["features", "float", "limits", "math", "stddef", "stdint", "stdio", "string"])
_MAX_LENGTH = 40


def check_prefix(name: object) -> None:
    """Raise `ValueError` unless `name` can begin C names and the names of files."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9]){0,30}", name):
        raise ValueError(
            f"name begins the C names and the files' names, so it must be a letter followed by up "
            f"to 30 letters and digits, with single underscores between them; got {name!r}"
        )
    if name.lower() in _HEADERS:
        raise ValueError(f"name={name!r} would hide a standard header; choose another")


def identifiers(texts: Iterable[object], prefix: str) -> list[str]:
    """Make a distinct identifier of each text, in lower case because capitals may be a macro."""
    names: list[str] = []
    for text in texts:
        plain = unicodedata.normalize("NFKD", str(text)).encode("ascii", "ignore").decode().lower()
        stem = "_".join(re.findall("[a-z0-9]+", plain))[:_MAX_LENGTH].rstrip("_") or "value"
        stem = f"value_{stem}" if stem[0].isdigit() else stem
        is_reserved = (
            stem in _RESERVED or stem.endswith("_t") or stem.startswith(f"{prefix.lower()}_")
        )
        options = (f"{stem}_{number}" for number in range(2, len(names) + 3))
        name = f"{stem}_" * is_reserved or stem
        names.append(name if name not in names else next(n for n in options if n not in names))
    return names


def quoted(text: object, max_length: int = 60) -> str:
    """Quote text for a comment, so that it cannot end it, begin another, or form a trigraph."""
    return json.dumps(str(text)[:max_length]).replace("*", r"\x2a").replace("?", r"\x3f")
