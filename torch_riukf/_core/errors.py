"""The errors that say why a step cannot run as a kernel."""


class LoweringError(RuntimeError):
    """The back end that was asked for cannot run this model. `auto` would take another."""


class DeviceError(LoweringError):
    """Kernels cannot run on this accelerator. The data can still take another route."""
