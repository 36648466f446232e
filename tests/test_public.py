"""A program that follows the last release's docs keeps working.

released.json holds the names and the options that those docs show. One leaves it only with an
upgrade step in the changelog.
"""

import ast
import inspect
import json
import re
from importlib import import_module

import pytest

import rsseg_tf
from tests.support import ROOT
from tests.surface import FACADES, describe, flags, public_names, resolve

RELEASED = json.loads((ROOT / "tests/released.json").read_text(encoding="utf-8"))


def broken_by(now, then):
    """Return the parameters that stop a call written for `then` from working with `now`."""
    by_position = [p for p in then if not p.startswith("*")]
    moved = [p for i, p in enumerate(by_position) if now[i : i + 1] != [p]]
    kept = {*now, *(p.partition("=")[0] for p in now)}  # one that was required may get a default
    gone = [p for p in then if p not in kept and p.lstrip("*") not in kept]
    return moved + gone + [p for p in now if p not in then and "=" not in p]


@pytest.mark.parametrize(
    ("now", "works"),
    [
        (["a", "b=1", "*c=2", "*d=3"], True),
        (["a", "b=1", "c=2"], True),
        (["b=1", "a", "*c=2"], False),
        (["a", "b=2", "*c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*c=2", "*d"], False),
    ],
)
def test_what_counts_as_a_break(now, works):
    assert (not broken_by(now, ["a", "b=1", "*c=2"])) == works


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_keeps_its_place_and_its_signature(name):
    now = describe(resolve(name))
    for member, then in RELEASED["names"][name].items():
        assert member in now and not broken_by(now[member], then), member


def test_released_flags_stay():
    now = flags()
    for command, then in RELEASED["flags"].items():
        assert set(then) <= set(now[command]), command


def test_the_reference_lists_every_public_name():
    offered = {f"{module}.{name}" for module in FACADES for name in import_module(module).__all__}
    assert not (offered | set(RELEASED["names"])) - set(public_names())


def test_a_public_name_is_defined_in_the_module_or_package_that_it_is_imported_from():
    for name in public_names():
        if inspect.isclass(thing := resolve(name)) or inspect.isfunction(thing):
            assert f"{thing.__module__}.".startswith(f"{name.rpartition('.')[0]}."), name


def test_scripts_and_notebooks_import_public_names_only():
    sources = [path.read_text() for path in ROOT.glob("data_tools/*.py")]
    sources += [path.read_text() for path in ROOT.glob("experiments/*/*.py")]
    for path in ROOT.glob("notebooks/*.ipynb"):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        sources += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    imported = {
        f"{node.module}.{alias.name}"
        for source in sources
        for node in ast.walk(ast.parse(re.sub(r"(?m)^%.*", "", source)))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rsseg_tf")
        for alias in node.names
    }
    assert imported - {"rsseg_tf.models", "rsseg_tf.plots"} <= set(public_names())


@pytest.mark.parametrize("name", ["predict", "teach", "label", "distil"])
def test_shared_options_have_one_default_and_a_misspelt_one_is_refused(name):
    function, command = getattr(rsseg_tf, name), resolve(f"rsseg_tf.cli.{name}.command")
    keywords, options = (inspect.signature(own).parameters for own in (function, command))
    shared = keywords.keys() & options.keys() - {"out"}
    assert {"area", "bands", "keep_border", "ndsm", "overwrite"} <= shared
    assert {key: options[key].default for key in shared} == {k: keywords[k].default for k in shared}
    with pytest.raises(TypeError, match="keep_boarder"):
        function("a", "b", *["c"][: name != "label"], keep_boarder=True)
