"""Where the first release had `Stream`."""

from torch_riukf.running.stream import Stream

__all__ = ["Stream"]
