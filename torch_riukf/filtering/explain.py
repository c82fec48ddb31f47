"""Errors inside a user's function, with what is known of their cause."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_riukf.backends import LoweringError
from torch_riukf.filtering.shapes import Inputs, named_tensors

_HOST_READS = ("Boolean value of Tensor", "only one element tensors", "numpy()")


def call_explained(
    function: Callable[..., Any], name: str, x: Tensor, u: Inputs, *w: Tensor
) -> Any:
    """`function(x, u, *w)`. An error with a plain cause is named; any other gets a note."""
    try:
        return function(x, u, *w)
    except LoweringError:
        raise
    except Exception as error:
        text = str(error)
        if isinstance(error, RuntimeError) and ("dtype" in text or "scalar type" in text):
            raise ValueError(
                f"{name} holds a network or tensor of another dtype than the data's {x.dtype} "
                f"({text}); call .to({x.dtype}) on the filter or that tensor, or cast the data"
            ) from error
        if isinstance(error, TypeError) and "positional argument" in text and _at_the_door(error):
            signature = "(x, u, w)" if w else "(x, u), or (x, u, w) with additive=False"
            raise ValueError(f"{name} must take the arguments {signature}: {text}") from error
        advice = describe_call(x, u)
        if any(sign in text for sign in _HOST_READS):
            advice = "it gets many points at once, so use torch.where, torch.stack and torch.sin"
            advice += " in place of `if`, torch.tensor([...]), math and NumPy"
        error.add_note(f"In the filter's call of {name}: {advice}")
        raise


def describe_call(x: Tensor, u: Inputs) -> str:
    sizes = [f"{name} {tuple(tensor.shape)}" for name, tensor in named_tensors(u, "u").items()]
    return (
        f"the arguments were x {tuple(x.shape)}, {', '.join(sizes) or 'u None (no inputs given)'}"
        ". They lead with the batch axes of the measurements (without any, of the belief or "
        "batch_shape=), so index from the end; a scalar input needs a last axis of 1"
    )


def _at_the_door(error: Exception) -> bool:
    """Whether the error came before any of the user's code ran."""
    frame = error.__traceback__
    while frame is not None:
        if frame.tb_frame.f_globals.get("__name__") not in (__name__, "torch.nn.modules.module"):
            return False
        frame = frame.tb_next
    return True
