"""A MkDocs hook that makes a page of each notebook, with the outputs that are stored in it."""

import base64
from pathlib import Path

import nbformat
from mkdocs.structure.files import File

FOLDER = Path(__file__).parents[2] / "notebooks"


def on_page_markdown(markdown, **_):
    """Turn the links that work in the repository into those of the site."""
    markdown = markdown.replace("](../docs/", "](../").replace("](../notebooks/", "](notebooks/")
    return markdown.replace(".ipynb)", ".md)")


def on_files(files, config):
    for path in sorted(FOLDER.glob("*.ipynb")):
        parts, contents = [], {path.name: path.read_bytes()}
        for cell in nbformat.read(path, as_version=4).cells:
            if cell.cell_type == "markdown":
                parts.append(cell.source)
                continue
            parts.append(f"```python\n{cell.source}\n```")
            for output in cell.outputs:
                data = output.get("data", {})
                if "image/png" in data:
                    name = f"{path.stem}_{len(contents)}.png"
                    contents[name] = base64.b64decode(data["image/png"])
                    parts.append(f"![The plot that this code draws]({name})")
                elif output.get("name") != "stderr":
                    text = output.get("text") or data["text/plain"]
                    parts.append(f"```{{ .text .no-copy }}\n{text.rstrip()}\n```")
        parts.append(f"[Download this notebook]({path.name}?download)")
        contents[f"{path.stem}.md"] = "\n\n".join(parts)
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
