"""MkDocs hooks that add the public docstrings and the tutorial notebook to the manual.

A line ``<!-- docstrings: NAMESPACE -->`` in a page becomes an entry for each public name in that
namespace, so a new function or step appears without an edit to the manual.
"""

import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from pkgutil import resolve_name

import griffe
import xarray as xr
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import regrid

NAMESPACES = {
    "regrid": regrid,
    "regrid.synthetic": regrid.synthetic,
    "regrid.theory": regrid.theory,
    "seismic": xr.Dataset.seismic,
    "seismic.plot": type(xr.Dataset().seismic.plot),
}


class Readable(griffe.Extension):
    """Show the value of a default in place of its constant's name, and drop Sphinx's roles."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r":(?:class|func|meth|mod):(?=`)", "", obj.docstring.value)

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName) and str(parameter.default).isupper():
                value = getattr(resolve_name(func.module.path), str(parameter.default), None)
                if isinstance(value, str | int | float):
                    parameter.default = repr(value)


def public(namespace: str) -> Iterator[tuple[str, object]]:
    """The functions, classes, methods and properties of a namespace, by their dotted names."""
    owner = NAMESPACES[namespace]
    names = getattr(owner, "__all__", None) or [n for n in vars(owner) if not n.startswith("_")]
    for name in ["__call__", *names] if "__call__" in vars(owner) else names:
        member = getattr(owner, name)
        member = member.fget if isinstance(member, property) else member
        if callable(member):
            yield f"{namespace}.{name}".removesuffix(".__call__"), inspect.unwrap(member)


def on_page_markdown(markdown: str, **_: object) -> str:
    """Replace each marker with mkdocstrings directives that point to the definitions."""

    def directives(marker: re.Match[str]) -> str:
        return "\n".join(
            f"::: {member.__module__}.{member.__qualname__}\n"
            f"    options: {{heading: {name}, toc_label: {name}}}\n"
            for name, member in public(marker[1])
        )

    markdown = markdown.replace("](tutorial.ipynb)", "](tutorial.md)")
    return re.sub(r"<!-- docstrings: (\S+) -->", directives, markdown)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the tutorial as a page, with a link to the notebook."""
    notebook = json.loads(Path(config.docs_dir, "tutorial.ipynb").read_text("utf-8"))
    forms = {"markdown": "{}", "code": "```python\n{}\n```"}
    parts = [forms[cell["cell_type"]].format("".join(cell["source"])) for cell in notebook["cells"]]
    parts.insert(1, "[Download this page as a notebook.](./tutorial.ipynb)")
    files.append(File.generated(config, "tutorial.md", content="\n\n".join(parts)))
    return files
