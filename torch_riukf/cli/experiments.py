"""`riukf train`, `predict` and `export`. Their work is imported once the flags are parsed."""

import importlib.util
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from torch_riukf.cli.errors import plain_errors

# Hydra reads all the words of `riukf train`, a request for help among them.
PASS_ALL = {"allow_extra_args": True, "ignore_unknown_options": True, "help_option_names": []}
_DatasetKeys = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[dataset.KEY=VALUE]...",
        help="Keys that differ from the run's for this file, such as dataset.rows=[0,500].",
        show_default=False,
    ),
]


def train(context: typer.Context) -> None:
    """Train your own model on your own data, from a YAML file.

    It takes Hydra's whole command line. Your experiment is conf/experiment/NAME.yaml.

    \b
      riukf train experiment=lorenz                        a built-in benchmark
      riukf train --config-dir conf experiment=NAME hydra.run.dir=run
      riukf train ... trainer.max_epochs=50 device=cuda    change a key
      riukf train ... ckpt_path=last                       resume the run in that folder
      riukf train ... --multirun seed=0,1,2                a sweep
      riukf train ... --cfg job                            show the keys, and stop
      riukf train --config-dir conf --help                 list the groups
    """
    if context.args in (["--help"], ["-h"]):  # with other words, Hydra lists the groups
        print(context.get_help())
        return
    _require_extra()
    from torch_riukf.experiments.commands import train as command
    from torch_riukf.experiments.config.composition import CompositionError

    try:
        command.train(context.args)
    except CompositionError as error:
        typer.echo(f"riukf: error: {error}", err=True)
        raise typer.Exit(1) from None


def predict(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a run of riukf train.")],
    data: Annotated[
        Path,
        typer.Argument(metavar="DATA", readable=False, help="Tracks with the run's columns."),
    ],
    keys: _DatasetKeys = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="CSV", help="The table; - is stdout.")
    ] = "-",
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Let each estimate draw on later rows too.")
    ] = False,
    horizon: Annotated[
        int | None, typer.Option(metavar="N", help="Add the forecast from N steps before each row.")
    ] = None,
    names: Annotated[
        bool, typer.Option("--names", help="Name the columns after the factors of the state.")
    ] = False,
    checkpoint: Annotated[str, typer.Option(metavar="NAME", help="best, last or a file.")] = "best",
    backend: Annotated[
        str | None, typer.Option(metavar="NAME", help="The back end, in place of the run's.")
    ] = None,
    device: Annotated[str, typer.Option(metavar="NAME", help="cpu, cuda, cuda:N or mps.")] = "cpu",
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="ns, us, ms, s, min, h or d, as seconds.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Such as utf-8 or cp1252.")
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(metavar="ORDER", help="dmy or mdy, for dates like 01/02/2024.")
    ] = None,
    gaps: Annotated[
        str | None,
        typer.Option(metavar="RULE", help="hold fills an empty input with its last value."),
    ] = None,
) -> None:
    """Estimate the state at each row of DATA with the model that RUN trained.

    The run's configuration names Python code, so trust a run as you would a script.
    """
    _require_extra()
    with plain_errors():
        if not output:
            raise ValueError("-o needs a name")
        from torch_riukf.experiments.commands import jobs
        from torch_riukf.experiments.commands import predict as prediction

        with jobs.plain_warnings("riukf: "):
            prediction.predict(
                run,
                data,
                None if output == "-" else Path(output),
                smooth=smooth,
                horizon=horizon,
                names=names,
                checkpoint=checkpoint,
                backend=backend,
                device=device,
                reading=_dataset_keys(
                    keys, time_unit=time_unit, encoding=encoding, date_order=date_order, gaps=gaps
                ),
            )


def export(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a run of riukf train.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write the C files.")
    ],
    keys: _DatasetKeys = None,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="Begins the names of files and functions.")
    ] = "filter",
    checkpoint: Annotated[str, typer.Option(metavar="NAME", help="best, last or a file.")] = "best",
    dtype: Annotated[
        str | None, typer.Option(metavar="NAME", help="float32 or float64, in place of the run's.")
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Tracks with the run's columns, if its own are gone."),
    ] = None,
) -> None:
    """Write the filter that RUN trained as plain C, with a header and an example.

    The run's configuration names Python code, so trust a run as you would a script.
    """
    _require_extra()
    with plain_errors():
        from torch_riukf.experiments.commands import export, jobs

        with jobs.plain_warnings("riukf: "):
            paths = export.export(
                run,
                output,
                name=name,
                checkpoint=checkpoint,
                data=data,
                dtype=dtype,
                reading=_dataset_keys(keys),
            )
    print(*paths, sep="\n")


def _dataset_keys(words: list[str] | None, **flags: str | None) -> dict[str, Any]:
    """Parse words such as dataset.rows=[0,500] as riukf train does, and add the given flags."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    keys = {}
    for word in words or ():
        if not (match := re.fullmatch(r"\+*dataset\.(\w+)=.*", word)) or match[1] == "path":
            raise ValueError(f"{word!r} is not a key of the file, such as dataset.rows=[0,500]")
        try:
            override = OverridesParser.create().parse_override(word)
        except HydraException:
            override = None
        if override is None or override.is_sweep_override():
            raise ValueError(
                f"cannot parse {word!r}; write a list as [a,b], and quote a name as 'a (m)'"
            )
        keys[match[1]] = override.value()
    return keys | {key: value for key, value in flags.items() if value is not None}


def _require_extra() -> None:
    if not all(map(importlib.util.find_spec, ("hydra", "lightning"))):
        hint = "this command needs the `train` extra: pip install 'torch-riukf[train]'"
        typer.echo(f"riukf: error: {hint}", err=True)
        raise typer.Exit(1)
