"""What MkDocs adds to the pages: the README as the front page, and the API reference."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_PLACEHOLDER = "<!-- public names -->"
_SECTIONS = {
    "microphones": "Microphones",
    "rendering": "Rendering and streaming",
    "io": "Arrays and HRTFs from files",
    "methods": "Methods and models",
    "simulation": "Simulation",
    "training": "Training",
    "evaluation": "Evaluation",
    "metrics": "Measures",
    "filters": "Filter design",
    "acoustics": "Acoustics",
    "errors": "Errors",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README. Its links to files outside docs/ keep only their text."""
    text = (_ROOT / "README.md").read_text(encoding="utf-8")
    text = re.sub(r"\[([^\]]+)\]\((?!docs/|#|https?:)[^)]+\)", r"\1", text)
    files.append(File.generated(config, "index.md", content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Fill in the reference, and unlink what lies outside docs/."""
    markdown = re.sub(r"\[([^\]]+)\]\(\.\./[^)]+\)", r"\1", markdown)
    return markdown.replace(_PLACEHOLDER, "\n\n".join(_reference()))


def _reference() -> Iterator[str]:
    """An entry for each name in the package's stub, under the heading of its layer."""
    stub = ast.parse((_ROOT / "fovbsm_jax/__init__.pyi").read_text(encoding="utf-8"))
    entries: dict[str, list[str]] = {layer: [] for layer in _SECTIONS}
    for node in stub.body:
        if isinstance(node, ast.ImportFrom) and node.module:
            layer = node.module.partition(".")[0]
            entries[layer] += [f"::: fovbsm_jax.{node.module}.{name.name}" for name in node.names]
    for layer, title in _SECTIONS.items():
        yield f"## {title}"
        yield from entries[layer]
