"""python -m train experiment=NAME"""

from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torch_riukf.experiments.commands.jobs import plain_failure
from train.harness import CONF, launch, report


@hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
def main(config: DictConfig) -> None:
    context = HydraConfig.get()
    name, output = context.runtime.choices["experiment"], Path(context.runtime.output_dir)
    with plain_failure(""):
        report(name, launch(name, config, context.overrides.task, output), output)


if __name__ == "__main__":
    main()
