"""Where the first release had `RiUKF`, so that its pickles load."""

from torch_riukf.running.sequence import RiUKF

__all__ = ["RiUKF"]
