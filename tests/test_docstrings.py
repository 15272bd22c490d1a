"""The Examples in the docstring of every public function, method, class and step run."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import regrid


def members(owner, prefix, names):
    """The functions, classes, methods and properties among `names`, by their dotted names."""
    for name in names:
        member, dotted = getattr(owner, name), f"{prefix}.{name}"
        if inspect.ismodule(member):
            yield from members(member, dotted, member.__all__)
        elif callable(member) or isinstance(member, property):
            yield dotted, member
        if inspect.isclass(member):
            yield from members(member, dotted, offered(member))


def offered(cls):
    return [name for name in vars(cls) if name == "__call__" or not name.startswith("_")]


ACCESSOR = xr.Dataset.seismic
PLOTTER = type(xr.Dataset().seismic.plot)
PUBLIC = {
    **dict(members(regrid, "regrid", regrid.__all__)),
    **dict(members(ACCESSOR, "seismic", offered(ACCESSOR))),
    **dict(members(PLOTTER, "seismic.plot", offered(PLOTTER))),
}


def examples(name):
    return doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]) or "", {}, name, None, 0
    )


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples(name).examples])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    report = []
    result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
        examples(name), out=report.append
    )
    plt.close("all")
    assert not result.failed, "".join(report)


def sections_needed(name):
    """Classes return nothing, and properties and exceptions need only their summary."""
    member = PUBLIC[name]
    if not inspect.isclass(member):
        return [] if isinstance(member, property) else ["Returns", "Examples"]
    return [] if issubclass(member, BaseException) else ["Examples"]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    doc = inspect.getdoc(PUBLIC[name])
    assert doc
    needed = sections_needed(name)
    assert [title for title in needed if f"\n{title}\n{'-' * len(title)}\n" not in doc] == []
    assert examples(name).examples or not needed
