"""The examples in the docs and the notebooks run, and the links between pages lead somewhere."""

import logging
import os
import re
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient

import torch_riukf as rk

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("error:the filter met trouble")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("torch_riukf"), "level", logging.NOTSET)
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for example in EXAMPLE.finditer(text):
            # Blank lines put a traceback's line numbers where they are in the page.
            source = "\n" * text.count("\n", 0, example.start(1)) + example[1]
            exec(compile(source, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.relative_to(ROOT).as_posix())
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_covers_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    listed = set(re.findall(r"^::: torch_riukf\.(\S+)", text, re.MULTILINE))
    assert set(rk.__all__) - set(rk.unscented.__all__) <= listed


def has_a_plot(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_notebooks_run_and_plot(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert has_a_plot(notebook), "the site shows the stored outputs; run `make notebooks`"
    if "RIUKF_DATA" in path.read_text("utf-8") and not os.environ.get("RIUKF_DATA"):
        pytest.skip("RIUKF_DATA is not set")
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["RIUKF_DATA"] = os.path.abspath(environment.get("RIUKF_DATA", ""))
    NotebookClient(notebook, timeout=600).execute(cwd=str(tmp_path), env=environment)
    assert has_a_plot(notebook)
