from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

NOTEBOOKS = Path(__file__).parents[2] / "workflows" / "notebooks"


def executed(notebook, folder):
    """The outputs of each code cell."""
    resources = {"metadata": {"path": folder}}
    NotebookClient(notebook, timeout=None, startup_timeout=300, resources=resources).execute()
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]


def results(name, folder):
    """What a notebook of the workflows prints or shows as text, and its number of plots."""
    notebook = nbformat.read(NOTEBOOKS / name, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    outputs = [output for cell in executed(notebook, folder) for output in cell]
    text = "\n".join(output.get("text") or output.data["text/plain"] for output in outputs)
    return text, sum("image/png" in output.get("data", ()) for output in outputs)


def test_from_a_file_to_a_model(tmp_path):
    text, plots = results("file_to_model.ipynb", tmp_path)
    assert float(text.rpartition("accuracy ")[2]) > 0.93
    assert plots == 2


def test_watching_a_cluster_and_testing_for_drift(tmp_path):
    text, plots = results("cluster_and_drift.ipynb", tmp_path)
    assert "The job has ended." in text
    assert "p = 0.001" in text
    assert "changed: [2, 4]" in text
    assert plots == 2


def test_each_long_job_gets_one_dashboard_unless_switched_off(tmp_path):
    setup = """
import qrff_dask as qd
from qrff_dask.display import progress
from qrff_dask.engine.events import Stage
from qrff_dask.engine.jobs import job

@job()
def work():
    for name in ("fit", "encode"):
        with Stage(name, 3) as stage:
            stage.advance(3)
"""
    sources = [
        setup,
        "progress._DELAY_SECONDS = 1e6; work()",
        "progress._DELAY_SECONDS = 0; work(); work()",
        "qd.progress(False)",
        "work()",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    cells = executed(notebook, tmp_path)
    assert [len(outputs) for outputs in cells] == [0, 0, 2, 0, 0]
    lines = cells[2][0].data["text/plain"].splitlines()
    assert [line.partition(";")[0] for line in lines] == ["fit: 3 rows", "encode: 3 rows"]
