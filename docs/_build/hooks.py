"""MkDocs hooks that run the tutorials into pages, and list the public names in the reference."""

import os
from pathlib import Path
from typing import Any

import jupytext
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbconvert import MarkdownExporter

import irpnm_model
from irpnm_model import estimators

TUTORIALS = sorted((Path(__file__).parents[2] / "tutorials").glob("*.py"))
_INLINE_FIGURES = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}


def on_config(config: Any) -> None:
    for section in config.nav:
        if "Tutorials" in section:
            section["Tutorials"] = [f"tutorials/{script.stem}.md" for script in TUTORIALS]


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "reference.md", content=_reference()))
    for script in TUTORIALS:
        text, pictures = _rendered(script)
        files.append(File.generated(config, f"tutorials/{script.stem}.md", content=text))
        for name, content in pictures.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


def _rendered(script: Path) -> tuple[str, dict[str, bytes]]:
    notebook = jupytext.read(script)
    NotebookClient(notebook, timeout=600, kernel_name="python3").execute(env=os.environ | _INLINE_FIGURES)
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": script.stem})
    return text, resources.get("outputs", {})


def _reference() -> str:
    sections: dict[str, list[str]] = {title: [] for title in _SECTIONS.values()}
    for module in irpnm_model, estimators:
        for name in module.__all__:
            home = getattr(module, name).__module__
            title = next(title for part, title in _SECTIONS.items() if part in home)
            sections[title].append(f"::: {home}.{name}")
    parts = [f"## {title}\n\n" + "\n\n".join(entries) for title, entries in sections.items()]
    return "\n\n".join(["# API reference", *parts])


# The first key that occurs in a module's name decides its section.
_SECTIONS = {
    "linear_map": "Linear maps",
    ".maps": "Linear maps",
    ".language": "Expressions",
    "catalogue.smooth": "Smooth atoms",
    "catalogue.nonsmooth": "Nonsmooth atoms",
    ".custom": "New atoms",
    ".plots": "Plots",
    ".estimators": "Estimators",
    "": "Solving",
}
