"""From nodes of a configuration to objects, with errors that name the key at fault."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import hydra
from hydra.errors import InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torch_riukf._core.keys import check_keys, suggestion

_HYDRA_KEYS = ("_target_", "_partial_", "_convert_", "_recursive_", "_args_")


def resolved(config: DictConfig) -> dict[str, Any]:
    """The configuration as plain values, with its interpolations filled in."""
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise ValueError(f"{error.full_key} needs a value") from error
    except OmegaConfBaseException as error:
        raise ValueError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
    return values


def require_counts(**values: Any) -> None:
    for key, value in values.items():
        if type(value) is not int or value < 1:
            raise ValueError(f"{key} must be a whole number above 0, got {value!r}")


def section(node: Any, where: str) -> dict[str, Any]:
    """The keys of a node that have a value. Null leaves a key to its default."""
    if node is not None and not isinstance(node, Mapping):
        raise ValueError(f"{where} must hold keys, or be chosen as {where}=NAME; got {node!r}")
    return {key: value for key, value in (node or {}).items() if value is not None}


def arguments(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The parameters of a function that can be given by name."""
    every = inspect.signature(function).parameters
    return {n: p for n, p in every.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def locate(target: Any, where: str) -> Any:
    """The object that a `_target_` names."""
    module, _, name = str(target).rpartition(".")
    try:
        return hydra.utils.get_object(target)
    except (ImportError, ValueError, AttributeError) as error:
        cause = error.__cause__ or error
        if not isinstance(cause, ImportError | AttributeError) and cause is not error:
            raise cause from None  # A fault in the user's module, which needs its traceback.
        hint = f"{cause}; your own modules are looked for in the working directory"
        if module and isinstance(cause, ModuleNotFoundError) and cause.name == target:
            names = [each for each in dir(locate(module, where)) if not each.startswith("_")]
            hint = suggestion(name, names)
        raise ValueError(f"{where}._target_: cannot find {target}: {hint}") from error


def build(node: Any, where: str) -> Any:
    """Hydra's `instantiate`, after a check that each `_target_` takes the keys beside it."""
    _check(node, where)
    try:
        return hydra.utils.instantiate({"node": node}, _convert_="all")["node"]
    except InstantiationException as error:
        cause, (_, _, path) = error.__cause__ or error, str(error).partition("full_key: node")
        if isinstance(cause, ValueError | OSError | ModuleNotFoundError | InstantiationException):
            raise ValueError(f"{where}{path.strip()}: {cause}") from error
        raise cause from None


def _check(node: Any, where: str) -> None:
    """Check each `_target_` in a node before anything is built."""
    if not isinstance(node, Mapping | list):
        return
    if isinstance(node, Mapping) and "_target_" in node:
        _check_call(node, locate(node["_target_"], where), where)
        if node.get("_recursive_") is False:
            return
    for key, child in node.items() if isinstance(node, Mapping) else enumerate(node):
        _check(child, f"{where}.{key}")


def _check_call(node: Mapping[str, Any], target: Any, where: str) -> None:
    """Check that the keys of a node are the arguments that its target takes."""
    if not callable(target):
        raise ValueError(f"{where}._target_ must name a function or a class: {node['_target_']}")
    try:
        kinds = [each.kind for each in inspect.signature(target).parameters.values()]
    except ValueError:  # Some built-in functions have no signature.
        return
    named = arguments(target)
    if inspect.Parameter.VAR_KEYWORD not in kinds:
        check_keys([key for key in node if key not in _HYDRA_KEYS], named, where)
    missing = [name for name, each in named.items() if each.default is each.empty]
    missing = [name for name in missing if name not in node]
    if missing and not node.get("_partial_") and not node.get("_args_"):
        raise ValueError(
            f"{where} needs the key {missing[0]!r} to call {node['_target_']}; to pass the "
            "function itself, add `_partial_: true`"
        )
