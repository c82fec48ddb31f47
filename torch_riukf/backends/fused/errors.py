"""Why a step cannot run as a kernel."""


class LoweringError(RuntimeError):
    """The `fused` back end cannot run this model. Under `auto`, `eager` runs it instead."""
