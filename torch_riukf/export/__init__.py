"""A filter as plain C, for a microcontroller or a C++ program."""

from torch_riukf.export.files import export_c

__all__ = ["export_c"]
