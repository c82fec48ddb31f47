"""What the names of columns say of their meaning, and the order that a manifold needs them in."""

import re
from collections import defaultdict
from collections.abc import Sequence

from torch_riukf import manifolds

Name = str | None

# These are axes only after a word for a quaternion.
_QUATERNION_AXES = {"r": "w", "s": "w", "real": "w", "scalar": "w", "i": "x", "j": "y", "k": "z"}
_QUATERNION = re.compile("q|quat|quaternion")
_WITH_AXIS = re.compile(
    f"({_QUATERNION.pattern})([wxyzijkrs])|([eoprtv]|pos|vel|rot|ori|orientation|rotation)([wxyz])"
)
_LATITUDE = re.compile("lat|latitude")
_LONGITUDE = re.compile("lon|long|lng|longitude")
_ANGLE = re.compile(
    f"{_LONGITUDE.pattern}|heading|hdg|yaw|course|cog|bearing|azimuth|angle|theta|th|phi|psi|roll"
    "|direction|orientation|phase|θ|φ|ψ"
)
_RATE = re.compile("rate|vel|velocity|speed|dot|v")


def is_latitude(name: Name) -> bool:
    return any(map(_LATITUDE.fullmatch, _words(name)))


def is_longitude(name: Name) -> bool:
    return any(map(_LONGITUDE.fullmatch, _words(name)))


def is_angle(name: Name) -> bool:
    """Tell whether a name is that of an angle which can go around a whole circle."""
    words = _words(name)
    return any(map(_ANGLE.fullmatch, words)) and not any(map(_RATE.fullmatch, words))


def states_degrees(heading: str) -> bool:
    return bool(re.search(r"(?:°|(?<![a-z])deg(?:rees?)?)[)\]]?$", heading, re.IGNORECASE))


def expected_order(
    factors: Sequence[tuple[manifolds.Manifold, int]], names: Sequence[Name]
) -> list[Name]:
    """Put `names` in the order that a point needs, as far as they show what their columns hold.

    `factors` are the plain manifolds of the point, each with the index of its first name.
    """
    rotations = manifolds.SO3 | manifolds.SE3 | manifolds.SE23
    starts = [start for factor, start in factors if isinstance(factor, rotations)]
    quaternions = _find_quaternions(names)
    if len(quaternions) != len(starts):
        # Only a quaternion that already has the columns of a rotation can be placed.
        quaternions = [each for each in quaternions if min(each) in starts]
        starts = [min(each) for each in quaternions]
    placed = {
        start + k: index
        for start, quaternion in zip(starts, quaternions, strict=True)
        for k, index in enumerate(quaternion)
    }
    planar = manifolds.Circle | manifolds.SE2
    slots = [start for factor, start in factors if isinstance(factor, planar)]
    angles = [i for i, name in enumerate(names) if is_angle(name) and i not in placed.values()]
    if len(angles) == len(slots) and any(_is_coordinate(names[slot]) for slot in slots):
        placed |= dict(zip(slots, angles, strict=True))
    others = (i for i in range(len(names)) if i not in placed.values())
    order = [names[placed[i] if i in placed else next(others)] for i in range(len(names))]
    for factor, start in factors:
        if isinstance(factor, manifolds.SE23):
            first, second = order[start + 4 : start + 7], order[start + 7 : start + 10]
            if all(map(_is_velocity, second)) and not any(map(_is_velocity, first)):
                order[start + 4 : start + 10] = second + first
    return order


def _find_quaternions(names: Sequence[Name]) -> list[list[int]]:
    """Find the names that differ only in the axes of a quaternion. Give their indices, w first."""
    groups: dict[str, dict[str, int]] = defaultdict(dict)
    for index, name in enumerate(names):
        stem, axis = _split_axis(name)
        groups[stem][axis] = index
    # A lone "w" may belong to qx, qy and qz.
    if "w" in groups.get("", {}) and groups.get("q", {}).keys() == set("xyz"):
        groups["q"]["w"] = groups[""].pop("w")
    found = []
    for stem, axes in groups.items():
        if axes.keys() == set("wxyz"):
            found.append([axes[axis] for axis in "wxyz"])
        elif len(axes) == 4 and _ends_with_quaternion(stem) and all(map(str.isdigit, axes)):
            found.append(sorted(axes.values()))  # Numbers do not show which is the scalar.
    return sorted(found, key=min)


def _split_axis(name: Name) -> tuple[str, str]:
    """Split a name such as "qx", "X1" or "pose.orientation.w" into the rest and its axis."""
    words = _words(name)
    for k in reversed(range(len(words))):
        if words[k] in ("w", "x", "y", "z"):
            return " ".join(words[:k] + words[k + 1 :]), words[k]
    stem = " ".join(words[:-1])
    if _ends_with_quaternion(stem):
        return stem, _QUATERNION_AXES.get(words[-1], words[-1])
    return " ".join(words), ""


def _ends_with_quaternion(stem: str) -> bool:
    return bool(_QUATERNION.fullmatch(stem.rpartition(" ")[2]))


def _is_coordinate(name: Name) -> bool:
    is_axis = _split_axis(name)[1] in ("x", "y") or bool({"east", "north"} & set(_words(name)))
    return is_axis and not is_angle(name)


def _is_velocity(name: Name) -> bool:
    return any(map(_RATE.fullmatch, _words(name)))


def _words(name: Name) -> list[str]:
    """Split a name into lower-case words and numbers, and split off the axis of "qx" or "posX"."""
    text = re.sub(r"\((?![\dwxyz]\))[^)]*\)|\[(?![\dwxyz]\])[^]]*\]", " ", name or "")
    words: list[str] = []
    for word in re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).casefold()):
        match = _WITH_AXIS.fullmatch(word)
        words += filter(None, match.groups()) if match else [word]
    return words
