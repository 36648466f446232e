import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

SHORTER = {
    "model_zoo": {"epochs=15": "epochs=2", "width=16": "width=4, taps=[1]"},
    "own_data": {"steps=150": "steps=10, overrides={'model_options.taps': [1], 'augment': {}}"},
}


@pytest.mark.parametrize("length", ["short", pytest.param("whole", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "figures"), [pytest.param("model_zoo", 1, marks=pytest.mark.slow), ("own_data", 3)]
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


@pytest.mark.parametrize("name", ["model_zoo", "own_data"])
def test_notebook_is_saved_small_and_with_its_outputs(name):
    text = (ROOT / "notebooks" / f"{name}.ipynb").read_text(encoding="utf-8")
    cells = [cell for cell in nbformat.reads(text, 4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells) and "image/png" in text
    assert len(text) < 400_000 and "/tmp/" not in text
