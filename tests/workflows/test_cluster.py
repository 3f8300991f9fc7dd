import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

import qrff_dask as qd

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


@pytest.fixture
def address(tmp_path):
    """Start `dask scheduler` and two `dask worker`s in another folder, and yield the address."""
    found = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--nthreads", "1", "--no-nanny"]
    with ExitStack() as stack:
        for role in (["scheduler", "--port", "0"], worker, worker):
            command = [sys.executable, "-m", "dask", *role, *common, "--scheduler-file", found]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path))
            stack.callback(process.kill)
        deadline = time.monotonic() + 120
        while not (found.exists() and found.read_text().rstrip().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        yield json.loads(found.read_text())["address"]


def test_the_job_on_a_real_scheduler(address, data, tmp_path):
    table = pd.DataFrame(data[0], columns=list("abcd")).assign(ring=data[1])
    table[:1500].to_parquet(tmp_path / "train.parquet")
    table[1500:].assign(d=table.d + 0.5).to_csv(tmp_path / "new.csv", index=False)
    command = [sys.executable, "-m", "workflows.cluster.job", address, "--workers", "2"]
    command += ["--train", tmp_path / "train.parquet", "--new", tmp_path / "new.csv"]
    command += ["--target", "ring", "--components", "256", "-o", tmp_path / "out"]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True, timeout=300)
    result = json.loads(done.stdout)
    assert result["rows"] == 1500
    assert result["score_on_new_rows"] > 0.8
    assert result["drift_pvalue"] < 0.01
    assert qd.open_codes(tmp_path / "out/codes.zarr").verify()
    assert len(qd.load_model(tmp_path / "out/reference.zarr")) == 1500
