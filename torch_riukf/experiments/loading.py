"""The trained model of a run."""

import os
import random
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng

from torch_riukf.experiments import folder
from torch_riukf.experiments.config.models import build_model
from torch_riukf.experiments.config.user_code import dtype_of, user_code
from torch_riukf.learning.training.module import FilterModule


def load_run(run: str | os.PathLike[str], checkpoint: str = "best") -> FilterModule:
    """Load the model that `riukf train` has trained, on the CPU and in evaluation mode.

    Its `filter` is a `RiUKF`, and its `belief` is the initial belief or the function `(ys, us)`
    that gives it. The run's data are not needed. Its configuration names Python code, so load
    only a run that you trust.

    Args:
        run: the folder of the run.
        checkpoint: "best", "last" or a file.
    """
    run = Path(run)
    settings = folder.read_config(run)
    dtype, home = dtype_of(settings), settings["run"]["directory"]
    with user_code(dtype, os.getcwd(), home), isolate_rng(include_cuda=False):
        # A model may draw constants that its checkpoint does not hold.
        for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
            seed(settings.get("seed", 0) % 2**32)
        module = build_model(settings).to(dtype)
    if not isinstance(module, FilterModule):
        raise ValueError(f"the model of {run} is no FilterModule, so it has no states to give")
    folder.load_weights(module, folder.chosen_checkpoint(run, checkpoint))
    return module.eval()
