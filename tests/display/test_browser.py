import nbformat
import pytest

from tests.display.lab import jupyter_lab

# Every block but the first waits for a file, so the test decides when the job moves on.
SETUP = """
import pathlib, time
import dask.array, distributed, numpy as np
import qrff_dask as qd
from qrff_dask.engine import scheduler

scheduler._BLOCK_BYTES = 2**16
rows = np.random.default_rng(0).normal(size=(3072, 4))
encoder = qd.QuantizedRFF(128).fit(rows)

def gated(name):
    folder = pathlib.Path.cwd()
    def block(values, block_id=None):
        while not (folder / f"{name}-{min(block_id[0], 2) // 2}").exists():
            time.sleep(0.02)
        return values
    return dask.array.from_array(rows, (1024, 4)).map_blocks(block, meta=rows[:0])
"""
CLIENT = """
client = distributed.Client(
    n_workers=1, threads_per_worker=4, host="127.0.0.1", dashboard_address="127.0.0.1:0"
)
"""
JOB = "store = qd.write_codes(gated({0!r}), '{0}.zarr', encoder=encoder)"


@pytest.mark.slow
@pytest.mark.browser
def test_the_dashboard_advances_in_mid_cell_and_is_saved(tmp_path):
    with jupyter_lab(tmp_path) as lab:
        threads = f"with dask.config.set(num_workers=4):\n    {JOB.format('threads')}"
        lab.open("job.ipynb", [SETUP, threads, CLIENT, JOB.format("cluster"), "client.close()"])
        lab.command("notebook:run-all-cells")

        def shown(index, words):
            lab.until(lambda: any(words in text for text in lab.cell(index)[1]))
            prompt, (text,) = lab.cell(index)
            return "*" in prompt, text

        for index, name, worker in ((1, "threads", "this process"), (3, "cluster", "worker 0")):
            assert shown(index, "\n0 of 3,072 rows")[0]
            (lab.root / f"{name}-0").touch()
            busy, text = shown(index, "2,048 of 3,072 rows")
            assert busy
            assert all(words in text for words in ("rows/s", "left", "as float32", worker))
            assert ("Dask dashboard" in text) == (name == "cluster")
            (lab.root / f"{name}-1").touch()
            shown(index, "\n3,072 rows")

        lab.until(lambda: "5" in lab.cell(4)[0])
        lab.script("return jupyterapp.commands.execute('docmanager:save').then(() => true)")
        cells = nbformat.read(lab.root / "job.ipynb", 4).cells
    for index in (1, 3):
        (output,) = cells[index].outputs
        assert "encode: 3,072 rows" in output.data["text/plain"]
        assert "done in" in output.data["text/html"]
