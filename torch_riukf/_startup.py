"""Loads the package together with torch, and not before, so that `riukf --help` is quick.

Loading cannot wait for the first use of a name: `torch.export.load` needs `Belief` to be
registered with torch, in a program that may never name it.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_WITHOUT_TORCH = ("_version", "cli", "imu", "io")


def load_with_torch(load: Callable[[], None]) -> None:
    """Call `load` now if torch is imported, or else after the first import that needs torch."""
    if "torch" in sys.modules:
        with _quiet_geoopt():
            load()
    else:
        sys.meta_path.insert(0, _Finder(load))


@contextmanager
def _quiet_geoopt() -> Iterator[None]:
    """Hide torch's warning about `torch.jit.script`, which geoopt calls as it is imported.

    Its category depends on torch's version. `catch_warnings` would also undo the filters that
    torch and SciPy set as they are imported.
    """
    warnings.filterwarnings("ignore", r"`torch\.jit\.script` is (?:deprecated|not supported)")
    ours = warnings.filters[0]
    try:
        yield
    finally:
        with suppress(ValueError):
            warnings.filters.remove(ours)  # type: ignore[attr-defined]


class _Finder:
    """Waits on `sys.meta_path` for one import that needs torch, and then leaves."""

    def __init__(self, load: Callable[[], None]) -> None:
        self.load = load

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        parent, _, child = name.rpartition(".")
        ours = parent == __package__ and child not in _WITHOUT_TORCH
        if not ours and name not in ("torch", "geoopt"):
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                spec.loader = spec.loader and _Loader(spec, self)  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    """A module's own loader, followed by the loading of the package."""

    def __init__(self, spec: ModuleSpec, finder: _Finder) -> None:
        self.spec, self.finder = spec, finder
        self.loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self.spec.loader = module.__loader__ = self.loader
        if self.finder not in sys.meta_path:
            self.loader.exec_module(module)
            return
        # A new list, since another thread may be going through the old one.
        sys.meta_path = [each for each in sys.meta_path if each is not self.finder]
        with _quiet_geoopt():
            self.loader.exec_module(module)
            self.finder.load()
