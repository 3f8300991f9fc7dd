"""What an editor shows of each public name, and that its examples are true."""

import doctest
import importlib
import inspect
from typing import Any

import jedi
import pytest
from numpydoc.docscrape import NumpyDocString

import qrff_dask as qd
from tests.manual import ROOT


def documented(function, section):
    entries = NumpyDocString(inspect.getdoc(function) or "")[section]
    return {name.strip(" *\\") for entry in entries for name in entry.name.split(",")}


def own_methods(kind):
    """The public methods that this package defines, inherited or not."""
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if name[0] != "_" and inspect.unwrap(method).__module__.startswith("qrff_dask"):
            yield name, method


@pytest.mark.parametrize("name", qd.__all__)
def test_the_docstring_has_its_sections(name):
    thing = getattr(qd, name)
    sections = NumpyDocString(inspect.getdoc(thing))
    assert sections["Summary"]
    assert sections["Examples"]
    assert sections["Attributes"] or sections["Returns"] or sections["Yields"] or name == "watch"
    if not (inspect.isclass(thing) and issubclass(thing, Exception | qd.CodeStore)):
        parameters = inspect.signature(thing).parameters.values()
        named = {p.name for p in parameters if p.kind != p.VAR_KEYWORD}
        assert named <= documented(thing, "Parameters")
    assert [method for method, function in own_methods(thing) if not inspect.getdoc(function)] == []


WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in ROOT.glob("qrff_dask/**/*.py")
    if ">>> " in path.read_text("utf-8")
)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_are_true(module, tmp_path, monkeypatch):
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    for examples in doctest.DocTestFinder().find(importlib.import_module(module), globs={}):
        (tmp_path / examples.name).mkdir()
        monkeypatch.chdir(tmp_path / examples.name)
        runner.run(examples)
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("name", qd.__all__)
def test_results_have_a_type(name):
    thing = getattr(qd, name)
    functions = own_methods(thing) if inspect.isclass(thing) else [(name, thing)]
    for method, function in functions:
        result = inspect.signature(function).return_annotation
        assert result not in (Any, inspect.Signature.empty), method


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("qd.", qd.__all__),
        ("qd.read('rows.csv').", ["X", "y", "notices"]),
        ("qd.write_codes(0, 'codes').verify().", ["problems"]),
        ("qd.mmd_test(0, 1).", ["pvalue", "witness"]),
        ("qd.plan(0).", ["store_bytes"]),
        ("qd.tune(0, 1).", ["model", "trials"]),
        ("qd.diagnose(0).", ["rms_error"]),
    ],
)
def test_an_editor_completes_names_and_results(typed, offered):
    script = jedi.Script(
        f"import qrff_dask as qd\n{typed}",
        project=jedi.Project(ROOT),
        environment=jedi.InterpreterEnvironment(),
    )
    assert set(offered) <= {completion.name for completion in script.complete()}
