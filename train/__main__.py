"""`python -m train`, an alias of `riukf train` for the experiments in this repository's `conf/`."""

import sys
from pathlib import Path

from omegaconf import DictConfig

from torch_riukf.experiments.commands import train as command
from torch_riukf.experiments.commands.jobs import plain_failure
from torch_riukf.experiments.config.composition import CompositionError

CONF = Path(__file__).resolve().parents[1] / "conf"


def experiment_names() -> list[str]:
    roots = (CONF, command.BUILT_IN_GROUPS)
    return sorted(path.stem for root in roots for path in root.glob("experiment/*.yaml"))


def job(config: DictConfig) -> float | None:
    """Run the chosen experiment, or list the choices if there is none."""
    with plain_failure(""):
        if (name := command.chosen_experiment()) is None:
            names = ", ".join(experiment_names())
            raise ValueError(f"name an experiment with experiment=NAME: {names}")
        return command.run_and_report(config, name)


if __name__ == "__main__":
    try:
        command.run_hydra(sys.argv[1:], CONF / "config.yaml", job)
    except CompositionError as error:
        sys.exit(f"error: {error}")
