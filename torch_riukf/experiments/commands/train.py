"""`riukf train`: Hydra's command line around an `Experiment`."""

import itertools
import os
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, open_dict

from torch_riukf.experiments.commands.jobs import plain_failure
from torch_riukf.experiments.config.composition import CompositionError, checked_composition

if TYPE_CHECKING:
    from torch_riukf.experiments.results import Result

BUILT_IN_GROUPS = Path(__file__).parents[1] / "conf"
_TOP_CONFIG = Path(__file__).parents[1] / "primary" / "riukf.yaml"
# `python -m train` gives this default to every experiment, so it is no error to leave it unread.
_DEFAULT_DATA = {"data": "${oc.env:RIUKF_DATA,null}"}
_PATH_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp", "--experimental-rerun")


def _check_no_file_is_named(words: list[str]) -> None:
    """Hydra would take the name of a file for an override with a syntax error."""
    for before, word in itertools.pairwise(["", *words]):
        is_file = word.endswith((".yaml", ".yml")) and "=" not in word
        if is_file and before not in ("--config-name", "-cn"):
            path = Path(word)
            home = path.parents[1] if path.parent.name == "experiment" else Path("conf")
            raise CompositionError(
                f"name an experiment, not a file: --config-dir {home} experiment={path.stem} "
                f"reads {home / 'experiment' / path.stem}.yaml"
            )


def train(words: list[str]) -> None:
    """Run the job or the sweep that `words` ask for. A failure ends the process."""
    _check_no_file_is_named(words)
    run_hydra(words, _TOP_CONFIG, _job)


def run_hydra(words: list[str], top_config: Path, job: Callable[[DictConfig], Any]) -> None:
    """Compose the file `top_config` with the command line `words`, and call `job` for each run.

    A file that cannot be composed raises a `CompositionError`.
    """
    original, sys.argv = sys.argv, [sys.argv[0], *_for_hydra(words)]
    context = HydraConfig.instance().cfg
    try:
        with checked_composition():
            hydra.main(str(top_config.parent), top_config.stem, version_base="1.3")(job)()
    finally:
        # After --cfg, Hydra would keep its working directory for later paths in this process.
        sys.argv, HydraConfig.instance().cfg = original, context


def chosen_experiment() -> str | None:
    """Return the name that `experiment=` has in Hydra's current job."""
    choices = HydraConfig.get().runtime.choices
    return choices.get("experiment") or choices.get("experiment@_global_")


def run_and_report(config: DictConfig, name: str) -> float | None:
    """Run Hydra's current job, and print and save its result under `name`.

    The best score of a training is returned for sweepers that search, such as Optuna's.
    """
    from torch_riukf.experiments.results import report

    context, name = HydraConfig.get(), Path(name).name
    output = Path(context.runtime.output_dir)
    result, score = run_experiment(name, config, context.overrides.task, output)
    report(name, result, output)
    return score


def run_experiment(
    name: str, config: DictConfig, overrides: Iterable[str], output: Path
) -> tuple["Result", float | None]:
    """Call the configuration's `_target_`, or else train its `model`.

    Returns the result, and the best score of the training if there is one.
    """
    # Imported here, because `--cfg` needs neither, and Lightning takes seconds to load.
    if "_target_" in config:
        from torch_riukf.experiments.function import run_function

        return run_function(name, config, overrides, output), None

    from torch_riukf.experiments.experiment import Experiment, is_read

    if dict(config.items_ex(False, ["data"])) == _DEFAULT_DATA and not is_read("data", config):
        config = config.copy()
        with open_dict(config):
            del config["data"]
    experiment = Experiment(config, output)
    return experiment.run(), experiment.score


def _job(config: DictConfig) -> float | None:
    """Run one job of `riukf train`. A plain training saves its result as `scores.csv`."""
    if sys.argv[1:2] != ["train"]:
        sys.argv.insert(1, "train")  # Lightning starts its further processes with these words.
    with plain_failure("riukf: "):
        name = chosen_experiment() if config.get("study") or "_target_" in config else None
        return run_and_report(config, name or "scores")


def _for_hydra(words: list[str]) -> list[str]:
    """Flags first, since Hydra takes overrides only in one unbroken row."""
    flags, overrides = [], []
    for before, word in itertools.pairwise(["", *words]):
        if before in _PATH_FLAGS:
            flags.append(os.path.abspath(word))
        elif word.startswith("--config-path="):
            flags += ["--config-path", os.path.abspath(word.partition("=")[2])]
        elif word.startswith("-") or not ("=" in word or word.startswith("~")):
            flags.append(word)
        elif re.match(r"(model|dataset|trainer|checkpoint)\.\w+=", word):
            # The job checks these keys itself, and unlike Hydra it names the near matches.
            overrides.append(f"++{word}")
        else:
            # A search path of the user's must not take the place of the built-in groups.
            ours = r"\1,pkg://torch_riukf.experiments.conf]"
            overrides.append(re.sub(r"^(\+*hydra\.searchpath=\[.+)\]$", ours, word))
    return [*flags, *_at_the_top(overrides, flags)]


def _read_start(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as stream:  # Hydra's loader reports the error.
        return stream.read(512)
    return b""


def _at_the_top(overrides: list[str], flags: list[str]) -> list[str]:
    """Put an experiment's keys at the top of the configuration, even without a package header.

    Hydra reads `# @package _global_` only if no other comment comes before it.
    """
    named = [after for flag, after in itertools.pairwise(flags) if flag in _PATH_FLAGS[:2]]
    named += [flag.partition("=")[2] for flag in flags if flag.startswith("--config-dir=")]
    for index, word in enumerate(overrides):
        key, _, names = word.partition("=")
        if key.lstrip("+") != "experiment":
            continue
        stems = [name.strip().removesuffix(".yaml") for name in names.split(",")]
        files = [Path(each, "experiment", f"{stem}.yaml") for each in named for stem in stems]
        texts = [_read_start(file) for file in files if file.is_file()]
        overrides[index] = f"experiment={names}"
        if not all(re.match(rb"\s*#\s*@package", text) for text in texts):
            overrides[index] = f"experiment@_global_={names}"
            return [f"hydra.run.dir='outputs/{stems[0]}/${{now:%Y-%m-%d_%H-%M-%S_%f}}'", *overrides]
    return overrides
