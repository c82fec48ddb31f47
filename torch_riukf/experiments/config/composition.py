"""Changes how Hydra composes a configuration. This holds all use of Hydra's private API.

Each file is checked before it is loaded. And a group that is chosen on the command line wins over
the keys of the experiment's file, which Hydra merges last.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra._internal import hydra as hydra_main
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.default_element import ConfigDefault
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException
from hydra.plugins.config_source import ConfigResult
from omegaconf import MISSING, DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from torch_riukf.experiments.config import yaml_files

# Callbacks are not among these, because each one adds to those of the file.
_GROUPS = ("backend", "dtype", "filter", "sigma", "logger", "trainer", "model", "dataset")
# These list the keys with their defaults, and choose nothing.
_DEFAULT_OPTIONS = ("trainer/default", "model/filter", "dataset/tracks")


class CompositionError(ValueError):
    """A configuration cannot be composed. The message is one line."""


class _Refusal(BaseException):
    """Carries an error past Hydra, which prints a traceback for any `Exception`."""


@contextmanager
def checked_composition() -> Iterator[None]:
    """Let Hydra compose in this module's way. A bad file then raises a `CompositionError`."""
    names = vars(hydra_main)
    names["ConfigLoaderImpl"] = _Loader
    try:
        yield
    except _Refusal as refusal:
        raise CompositionError(*refusal.args) from None
    finally:
        names["ConfigLoaderImpl"] = ConfigLoaderImpl


class _Repository(ConfigRepository):
    def load_config(self, config_path: str) -> ConfigResult | None:
        source = next((each for each in self.sources if each.is_config(config_path)), None)
        if source is not None and source.scheme() == "file":
            yaml_files.check_file(Path(source.path, f"{config_path.removesuffix('.yaml')}.yaml"))
        return super().load_config(config_path)


class _Loader(ConfigLoaderImpl):
    def __init__(self, config_search_path: ConfigSearchPath) -> None:
        super().__init__(config_search_path)
        self.repository = _Repository(config_search_path)

    def load_configuration(
        self, config_name: str | None, overrides: list[str], *args: Any, **kwargs: Any
    ) -> DictConfig:
        try:
            config = super().load_configuration(config_name, overrides, *args, **kwargs)
            self._apply_chosen_groups(config, overrides)
            yaml_files.check_references(_as_dict(config))
        except (ValueError, RecursionError, OmegaConfBaseException) as error:
            if os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            is_deep = isinstance(error, RecursionError)
            cause = "the configuration is nested too deeply" if is_deep else str(error)
            raise _Refusal(" ".join(cause.split())) from None
        except ConfigCompositionException as error:
            if str(error) or os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            raise _Refusal(" ".join(str(error.__cause__).split())) from None
        return config

    def _apply_chosen_groups(self, config: DictConfig, overrides: list[str]) -> None:
        """Set again the keys of each group that `overrides` choose, except those that they set."""
        parsed = OverridesParser.create().parse_overrides(overrides)
        chosen, given = {}, []
        for override in parsed:
            key, value = override.key_or_group, override.value()
            if key not in _GROUPS or isinstance(value, dict):
                given += [path for path, _ in _leaves({key: value})] or [key]
            elif not (override.is_delete() or override.is_sweep_override() or override.package):
                chosen[key] = value if isinstance(value, list) else [value]

        def is_given(key: str) -> bool:
            return any(f"{key}.".startswith(f"{g}.") or g.startswith(f"{key}.") for g in given)

        for group, options in chosen.items():
            values: dict[str, Any] = {}
            for option in options:
                values |= _option_values(self._full_repository(config), group, str(option))
            stale, values = _compare(group, _as_dict(config).get(group), values)
            with open_dict(config):
                for name in stale:
                    if not is_given(f"{group}.{name}"):
                        del config[group][name]
                for key, value in values.items():
                    if not is_given(key):
                        OmegaConf.update(config, key, value, merge=False, force_add=True)

    def _full_repository(self, config: DictConfig) -> ConfigRepository:
        """Make the repository that `config` was composed from, with its `hydra.searchpath`."""
        search_path = ConfigSearchPathImpl()
        for source in config.hydra.runtime.config_sources:
            search_path.append(source.provider, f"{source.schema}://{source.path}")
        return _Repository(search_path)


def _compare(group: str, node: Any, values: dict[str, Any]) -> tuple[list[str], dict[str, Any]]:
    """List the keys of a group's `node` that a choice removes, and select the `values` to set.

    A sigma set or a logger is chosen by its class. If the file has that class too, its arguments
    stay. If it has another, they go.
    """
    if group not in ("sigma", "logger") or not isinstance(node, dict):
        return [], values
    present = dict(_leaves(node, group))
    kept = tuple(
        key.removesuffix("_target_")
        for key, target in values.items()
        if key.endswith("._target_") and present.get(key) == target
    )
    chosen = {key.split(".")[1] for key in values if key.startswith(f"{group}.")}
    stale = [] if f"{group}." in kept else [name for name in node if name not in chosen]
    return stale, {key: value for key, value in values.items() if not key.startswith(kept)}


def _option_values(repository: ConfigRepository, group: str, option: str) -> dict[str, Any]:
    """Collect by dotted key the values that an option sets, or an option that it extends."""
    path = f"{group}/{option.removesuffix('.yaml')}"
    if path in _DEFAULT_OPTIONS or (result := repository.load_config(path)) is None:
        return {}
    values: dict[str, Any] = {}
    for default in result.defaults_list or ():
        if isinstance(default, ConfigDefault) and not default.is_self():
            values |= _option_values(repository, group, str(default.path))
    content = OmegaConf.to_container(result.config)
    package = (result.header.get("package") or group).removeprefix("_global_").strip(".")
    leaves = _leaves({package: content} if package else content)
    return values | {key: value for key, value in leaves if value not in (None, MISSING)}


def _leaves(node: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(node, Mapping):
        yield key, node
        return
    for name, child in node.items():
        yield from _leaves(child, f"{key}.{name}" if key else str(name))


def _as_dict(config: DictConfig) -> Any:
    return OmegaConf.to_container(config)
