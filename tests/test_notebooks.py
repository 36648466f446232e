import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

SHORTER = {
    "model_zoo": {"epochs=15": "epochs=2", "width=16": "width=4, taps=[1]"},
    "own_data": {"steps=150": "steps=10, overrides={'model_options.taps': [1], 'augment': {}}"},
    "research": {
        '"steps": 100, "tile": 96, "batch_size": 4': '"steps": 2, "tile": 64, "batch_size": 2',
        "side=288, test=3": "side=128, train=2, test=1",
        "validation_data=val,": "validation_data=val.take(1),",
        "head_weights=": "stride=16, head_weights=",
        "tables=[2],": 'tables=[2], rows=["mine"],',
    },
}


@pytest.mark.parametrize("length", ["short", pytest.param("whole", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "figures"),
    [
        pytest.param("model_zoo", 1, marks=pytest.mark.slow),
        pytest.param("own_data", 3, marks=pytest.mark.slow),
        ("research", 2),
    ],
)
def test_notebook_runs_and_draws(name, figures, length, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    for whole, short in SHORTER[name].items() if length == "short" else ():
        (training,) = (cell for cell in notebook.cells if whole in cell.source)
        training.source = training.source.replace(whole, short)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == figures
    if name == "research":
        table = outputs[-1]["data"]["text/markdown"]
        assert re.search(r"ASPP decoder +\| +mine", table) and "not comparable" in table
        assert re.search(r"\| OA +\|[ \d.]+\| +[01]\.\d+ ", table)
        assert length == "short" or re.search(r"OA difference +\| +\| +[+-][\d.]+ \[", table)


@pytest.mark.parametrize("name", SHORTER)
def test_notebook_is_saved_small_and_with_its_outputs(name):
    text = (ROOT / "notebooks" / f"{name}.ipynb").read_text(encoding="utf-8")
    cells = [cell for cell in nbformat.reads(text, 4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells) and "image/png" in text
    assert len(text) < 400_000 and "/tmp/" not in text


@pytest.mark.slow
def test_the_code_on_the_research_page_runs(tmp_path):
    page = (ROOT / "docs/research.md").read_text(encoding="utf-8")
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    outputs = []
    for language, code in re.findall(r"(?s)```(python|sh)\n(.*?)```", page):
        if code.startswith("# mine.py"):
            (tmp_path / "mine.py").write_text(code)
            continue
        done = subprocess.run(
            [sys.executable if language == "python" else "sh", "-c", code],
            cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True,
        )  # fmt: skip
        assert done.returncode == 0, done.stderr
        outputs.append(done.stdout)
    *_, script, function, comparison = outputs
    assert script == function and "mine" in script and "an overlap of 0," in comparison
