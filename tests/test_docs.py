"""The manual's examples run, its links lead somewhere, and it builds as a site."""

import json
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import xarray as xr
from mkdocs.commands.build import build
from mkdocs.config import load_config
from nbclient import NotebookClient

import regrid

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def title(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def surveys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("surveys")
    regrid.save(regrid.synthetic.cube(), folder / "survey.sgy")
    regrid.save(regrid.synthetic.marine(), folder / "marine.sgy")
    return folder


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=title)
def test_the_examples_run(page, surveys, tmp_path, monkeypatch):
    shutil.copytree(surveys, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    plt.close("all")
    assert len(names) > 1


@pytest.mark.parametrize("page", PAGES, ids=title)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_site_builds_with_the_docstring_of_every_step(tmp_path):
    build(load_config(str(ROOT / "mkdocs.yml"), site_dir=str(tmp_path)))
    index = json.loads((tmp_path / "search" / "search_index.json").read_text("utf-8"))
    text = {entry["title"]: entry["text"] for entry in index["docs"]}
    for name in vars(xr.Dataset.seismic):
        if not name.startswith("_") and callable(getattr(xr.Dataset.seismic, name)):
            assert "Parameters" in text[f"seismic.{name}"]
    assert "Parameters" in text["regrid.open_cube"]


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    result = regrid.open_cube(tmp_path / "merged.zarr").compute()
    x, y = result.cdp_x.values[..., None], result.cdp_y.values[..., None]
    truth = regrid.synthetic.amplitude(x, y, result.time.values)
    assert ((result.amplitude - truth) ** 2).mean() < 0.03 * (result.amplitude**2).mean()
