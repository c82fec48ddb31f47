"""`riukf train`: Hydra's command line around an `Experiment`."""

import itertools
import os
import re
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torch_riukf.experiments.commands.jobs import plain_failure

GROUPS = Path(__file__).parents[1] / "conf"
_PRIMARY = Path(__file__).parents[1] / "primary"
_PATH_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp", "--experimental-rerun")


def check_no_file_is_named(words: list[str]) -> None:
    """Hydra would take the name of a file for an override with a syntax error."""
    for before, word in itertools.pairwise(["", *words]):
        is_file = word.endswith((".yaml", ".yml")) and "=" not in word
        if is_file and before not in ("--config-name", "-cn"):
            path = Path(word)
            home = path.parents[1] if path.parent.name == "experiment" else Path("conf")
            raise ValueError(
                f"name an experiment, not a file: --config-dir {home} experiment={path.stem} "
                f"reads {home / 'experiment' / path.stem}.yaml"
            )


def train(words: list[str]) -> None:
    """Run the job or the sweep that `words` ask for. A failure ends the process."""
    before, sys.argv = sys.argv, [sys.argv[0], *_for_hydra(words)]
    try:
        hydra.main(str(_PRIMARY), "riukf", version_base="1.3")(job)()
    finally:
        sys.argv = before


def job(config: DictConfig) -> float | None:
    """One run. Its best score goes to sweepers that search, such as Optuna's."""
    from torch_riukf.experiments.experiment import Experiment
    from torch_riukf.experiments.results import report

    if sys.argv[1:2] != ["train"]:
        sys.argv.insert(1, "train")  # Lightning starts its further processes with these words.
    context = HydraConfig.get()
    with plain_failure("riukf: "):
        experiment = Experiment(config, Path(context.runtime.output_dir))
        chosen = [context.runtime.choices.get(f"experiment{at}") for at in ("", "@_global_")]
        name = (chosen[0] or chosen[1]) if config.get("study") else None
        report(Path(name or "scores").name, experiment.run(), experiment.output)
    return experiment.score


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
        texts = [file.read_bytes() for file in files if file.is_file()]
        overrides[index] = f"experiment={names}"
        if not all(re.match(rb"\s*#\s*@package", text) for text in texts):
            overrides[index] = f"experiment@_global_={names}"
            return [f"hydra.run.dir='outputs/{stems[0]}/${{now:%Y-%m-%d_%H-%M-%S_%f}}'", *overrides]
    return overrides
