"""Where the first release had `Status`, so that its pickles load."""

from torch_riukf.diagnostics.status import Status

__all__ = ["Status"]
