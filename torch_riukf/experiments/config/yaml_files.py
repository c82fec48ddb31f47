"""Checks a YAML file before it is loaded, so that a bad one gives a short error and cannot hang."""

import codecs
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_riukf.tables.errors import FileError
from torch_riukf.tables.files import prefix_errors

MAX_BYTES = 2**20
MAX_DEPTH = 32  # levels of lists and dicts
MAX_REPEATED = 10_000  # values that aliases repeat, and values that references repeat

# Text that is copied from a web page may have these, which YAML takes for a part of the key.
_WIDE_SPACE = re.compile(r"^[ -]*(?:[\w/]+:)?[\xa0\u202f\u3000]", re.MULTILINE)
_REFERENCE = re.compile(r"\$\{\s*(?:oc\.select:\s*)?(\.*)([\w.\[\]-]+)\s*[},]")


def check_file(path: Path) -> None:
    """Refuse a file that Hydra cannot load, with a `FileError` that names the file and line."""
    with prefix_errors(path):
        if path.stat().st_size > MAX_BYTES:
            raise FileError(f"is larger than the limit of {MAX_BYTES // 2**20} MiB for YAML")
        text = _decode(path.read_bytes())
        if space := _WIDE_SPACE.search(text):
            line = text.count("\n", 0, space.end()) + 1
            raise FileError(f"line {line}: has a no-break or wide space; use plain spaces")
        try:
            check_structure(text)
            OmegaConf.create(text)
        except yaml.YAMLError as error:
            raise FileError(_describe(error, text)) from None
        except OmegaConfBaseException as error:
            raise FileError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
        except ValueError as error:
            raise FileError(str(error)) from None


def check_structure(text: str) -> None:
    """Refuse YAML that is nested too deeply, or whose aliases repeat too many values."""
    anchors: dict[str | None, tuple[int, int]] = {}  # the size and depth of each
    # For the document and each open list or dict: its anchor, its size and its depth so far.
    stack: list[list[Any]] = [[None, 0, 0]]
    repeated = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        line, size, depth = f"line {event.start_mark.line + 1}", 0, 0
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append([event.anchor, 1, 0])
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size, depth = stack.pop()
            size, depth = anchors[anchor] = size, depth + 1
        elif isinstance(event, yaml.ScalarEvent):
            if len(stack) == 1 and event.value:
                raise FileError(f"{line}: holds no keys; write each as `key: value`")
            size, depth = anchors[event.anchor] = 1, 0
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, _, _ in stack):
                raise FileError(f"{line}: the alias *{event.anchor} is inside its own anchor")
            size, depth = anchors.get(event.anchor, (0, 0))
            repeated += size
        stack[-1][1:] = stack[-1][1] + size, max(stack[-1][2], depth)
        if len(stack) - 1 + depth > MAX_DEPTH:
            raise FileError(f"{line}: is nested more deeply than the limit of {MAX_DEPTH} levels")
        if repeated > MAX_REPEATED:
            raise FileError(
                f"{line}: its aliases repeat more than the limit of {MAX_REPEATED:,} values"
            )


def check_references(config: Mapping[Any, Any]) -> None:
    """Refuse an unresolved configuration whose references, `${key}`, repeat too many values."""
    nodes: dict[tuple[str, ...], Any] = {}
    sizes: dict[tuple[str, ...], int] = {}

    def children(path: tuple[str, ...], node: Any) -> dict[tuple[str, ...], Any]:
        node = dict(enumerate(node)) if isinstance(node, list) else node
        items = node.items() if isinstance(node, Mapping) else ()
        return {(*path, str(key)): child for key, child in items}

    def collect(path: tuple[str, ...], node: Any) -> None:
        nodes[path] = node
        for item in children(path, node).items():
            collect(*item)

    def targets(path: tuple[str, ...]) -> list[tuple[str, ...]]:
        found = _REFERENCE.findall(nodes[path]) if isinstance(nodes[path], str) else []
        return [
            (*(path[: -len(dots)] if dots else ()), *re.findall(r"[^.\[\]]+", key))
            for dots, key in found
        ]

    def size(path: tuple[str, ...]) -> int:
        if path in nodes and path not in sizes:
            sizes[path] = 1  # OmegaConf reports a cycle itself.
            sizes[path] += sum(map(size, [*children(path, nodes[path]), *targets(path)]))
        return sizes.get(path, 0)

    collect((), config)
    repeated = 0
    for path in nodes:
        if (repeated := repeated + sum(map(size, targets(path)))) > MAX_REPEATED:
            raise ValueError(
                f"{'.'.join(path)}: the references of the configuration repeat more than the limit "
                f"of {MAX_REPEATED:,} values"
            )


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:4]:
        raise FileError("is encoded as UTF-16 or UTF-32; save it as UTF-8")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FileError(f"line {line}: is not encoded as UTF-8; save the file as UTF-8") from None


def _describe(error: yaml.YAMLError, text: str) -> str:
    """Word an error of the parser in one line."""
    if isinstance(error, yaml.reader.ReaderError):
        line = text.count("\n", 0, error.position) + 1
        return f"line {line}: has the character U+{error.character:04X}, which YAML forbids"
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return " ".join(str(error).split())
    mark = error.problem_mark
    if text[mark.index : mark.index + 1] == "\t":
        return f"line {mark.line + 1}: has a tab, which YAML forbids there; use spaces"
    begun = error.context_mark
    context = f" ({error.context} that begins on line {begun.line + 1})" if begun else ""
    return f"line {mark.line + 1}: is not valid YAML: {error.problem}{context}"
