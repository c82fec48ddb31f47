"""Imports geoopt without torch's warnings about `torch.jit.script`, which geoopt calls."""

import importlib
import warnings

# `catch_warnings` would also undo the filters that torch and SciPy set as they are imported.
# The warning's category depends on torch's version.
warnings.filterwarnings("ignore", r"`torch\.jit\.script` is (?:deprecated|not supported)")
_filter = warnings.filters[0]
try:
    importlib.import_module("geoopt")
finally:
    if _filter in warnings.filters:
        warnings.filters.remove(_filter)  # type: ignore[attr-defined]
