"""The experiments: `python -m train experiment=NAME`.

An experiment has a file `conf/experiment/NAME.yaml` that begins with `# @package _global_` and
holds its own keys. If it has a `model`, it is trained just as by `riukf train`.

Any other experiment has a module `train/NAME.py` with a function `run` that returns a `Result`.
`run` names, as its arguments, each of its own keys and the shared ones that it honours:

    filter: str | None        a name for `rk.named_cell`
    sigma: SigmaSet | None
    backend: str
    dtype: torch.dtype
    device: torch.device
    seed: int                 torch's global generator has been seeded with it
    data: DataFolder          `data.find("wifibot")` is that data set's folder
    output: Path              the run's folder, for further files

A key that the user sets and `run` does not name is refused. So is any other choice for which `run`
raises `ValueError`: its message is printed in one line.
"""
