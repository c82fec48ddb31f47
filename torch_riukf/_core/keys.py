"""Errors for a name that is not known, with the names that are close to it."""

import difflib
from collections.abc import Collection, Iterable


def suggestion(name: object, known: Iterable[object]) -> str:
    """Suggest the known names that are close to `name`, or list them all if none is close."""
    names = list(dict.fromkeys(map(str, known)))
    folded = {each.casefold(): each for each in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, cutoff=0.6)
    if near:
        return f"did you mean {' or '.join(repr(folded[each]) for each in near)}?"
    shown = ", ".join(map(repr, names[:30])) + (", …" if len(names) > 30 else "")
    return f"the choices are {shown or 'none'}"


def check_keys(given: Iterable[object], known: Collection[object], where: str) -> None:
    for key in given:
        if key not in known:
            raise ValueError(f"{where}.{key} is not a known key; {suggestion(key, known)}")


class DefaultFloat(float):
    """The default of an argument, which can be told from the same number given by the caller."""


class DefaultInt(int):
    """The same as `DefaultFloat`, for a whole number."""


def is_default(value: object) -> bool:
    return isinstance(value, DefaultFloat | DefaultInt)
