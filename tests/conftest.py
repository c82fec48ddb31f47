import gc
import os
from pathlib import Path

import pytest
import torch

from torch_riukf.backends.auto import budget

# Some tests change the working directory.
if os.environ.get("RIUKF_DATA"):
    os.environ["RIUKF_DATA"] = str(Path(os.environ["RIUKF_DATA"]).resolve())


def pytest_collection_finish():
    """The garbage collector need not walk over all that was imported, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def own_kernel_cache(tmp_path_factory):
    """A cache that starts empty, and that parallel workers share."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "RIUKF_CACHE", str(folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder)
        )
        # Most tests take one gradient, and a kernel for each would take many minutes in all.
        patch.setattr(budget, "TRAINING_SECONDS", 0.0)
        yield


@pytest.fixture(autouse=True)
def seeded_torch_and_empty_budgets():
    torch.manual_seed(0)
    budget.forget()
