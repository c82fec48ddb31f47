"""python -m train experiment=NAME"""

import os
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torch_riukf import LoweringError
from train.harness import CONF, launch, report


def main() -> int:
    """Run one experiment or a sweep. A refused job does not stop the others, but fails the run."""
    refusals = []

    @hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
    def job(config: DictConfig) -> None:
        context = HydraConfig.get()
        name, output = context.runtime.choices["experiment"], Path(context.runtime.output_dir)
        try:
            result = launch(name, config, context.overrides.task, output)
        except (ValueError, LoweringError) as error:
            if os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            refusals.append(error)
            print(f"error: {error}", file=sys.stderr)
        else:
            report(name, result, output)

    job()
    return 1 if refusals else 0


if __name__ == "__main__":
    sys.exit(main())
