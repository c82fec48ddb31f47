"""Programs written against a release keep working.

`public_api.json` holds every public name with its parameters, the command's flags and the config
keys. Nothing in it may go or change. To add to it, run this file as a script.
"""

import enum
import importlib
import inspect
import json
from pathlib import Path

import pytest
import typer
import yaml
from hydra import compose, initialize_config_dir

from torch_riukf.cli.app import app
from torch_riukf.experiments.commands.train import BUILT_IN_GROUPS

PINNED = Path(__file__).with_name("public_api.json")
ROOT = Path(__file__).parents[2]
MODULES = [
    "",
    ".manifolds",
    ".manifolds.rotations",
    ".sigma",
    ".unscented",
    ".metrics",
    ".plot",
    ".models",
    ".learning",
    ".io",
    ".experiments",
]
ONLY_RETURNED = ["rk.Track", "rk.Stream", "rk.LoweringError", "rk.io.FileError"]


def parameters(function):
    def spell(parameter):
        star = {
            parameter.VAR_POSITIONAL: "*",
            parameter.VAR_KEYWORD: "**",
            parameter.KEYWORD_ONLY: "*, ",
        }
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        return star.get(parameter.kind, "") + parameter.name + default.split(" at 0x")[0]

    return [
        spell(each)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]


def members(name, value):
    if isinstance(value, enum.EnumType):
        yield from ((f"{name}.{key}", [str(int(bit))]) for key, bit in value.__members__.items())
    elif callable(value) and name not in ONLY_RETURNED:
        yield name, parameters(value)
    else:
        yield name, []
    if inspect.isclass(value) and not isinstance(value, enum.EnumType):
        ours = [base for base in value.__mro__ if base.__module__.startswith("torch_riukf")]
        # Methods that come from another public class are pinned there.
        inherited = {key for base in ours[1:] if base.__name__ == "Manifold" for key in vars(base)}
        for key in (
            {key for base in ours for key in vars(base) if key[0] != "_"}
            - inherited
            - {"extra_repr"}
        ):
            member = getattr(value, key)
            yield f"{name}.{key}", parameters(member) if inspect.isfunction(member) else []


def composed_options():
    """Yield each option of the shared groups that `conf/` composes, and each key that it sets."""
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        for group in ("backend", "dtype", "filter", "sigma"):
            others = compose("config", [f"~{group}"] if group in ("backend", "dtype") else [])
            for path in (BUILT_IN_GROUPS / group).glob("*.yaml"):
                config = compose("config", [f"{group}={path.stem}"])
                added = {key: config[key] for key in config if key not in others}
                assert list(added) == [group]
                assert group == "sigma" or added[group] == path.stem
                keys = added[group] if group == "sigma" else added
                yield from (f"conf/{group}/{path.stem} {key}".strip() for key in ("", *keys))


def surface():
    found = {}
    for path in MODULES:
        module = importlib.import_module(f"torch_riukf{path}")
        for name in [*module.__all__, *getattr(module, "_NEED_LIGHTNING", ())]:
            found.update(members(f"rk{path}.{name}", getattr(module, name)))
    for name, command in typer.main.get_command(app).commands.items():
        found.update({f"riukf {name} {flag}": [] for each in command.params for flag in each.opts})
    installed = (ROOT / "torch_riukf/experiments").rglob("*.yaml")
    for path in [*(ROOT / "conf").rglob("*.yaml"), *installed]:
        name = path.relative_to(ROOT).with_suffix("").as_posix()
        keys = set(yaml.safe_load(path.read_text("utf-8")) or ()) - {"defaults", "hydra"}
        found.update({f"{name} {key}".strip(): [] for key in ("", *keys)})
    found.update({name: [] for name in composed_options()})
    return dict(sorted(found.items()))


def test_everything_pinned_is_still_there_and_takes_the_same_calls():
    now = surface()
    for name, old in json.loads(PINNED.read_text("utf-8")).items():
        assert name in now
        positional = [each for each in old if not each.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        assert set(old) <= set(now[name]), name
        assert all("=" in each for each in set(now[name]) - set(old)), name


def test_nothing_is_public_by_accident():
    assert surface() == json.loads(PINNED.read_text("utf-8"))


@pytest.mark.parametrize("path", MODULES)
def test_the_api_page_names_everything(path):
    page, module = (
        (ROOT / "docs/api.md").read_text("utf-8"),
        importlib.import_module(f"torch_riukf{path}"),
    )
    assert [name for name in module.__all__ if name not in page] == []


if __name__ == "__main__":
    rows = [
        f"  {json.dumps(name)}: {json.dumps(value, ensure_ascii=False)}"
        for name, value in surface().items()
    ]
    PINNED.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
