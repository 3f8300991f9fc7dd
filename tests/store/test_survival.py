"""Real processes, really killed."""

import multiprocessing
import os
import resource
import shutil
import signal
import subprocess

import dask.array as da
import distributed
import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.engine import scheduler
from tests.conftest import files_of, local_cluster
from tests.store import jobs


@pytest.fixture(scope="module")
def in_a_process():
    """Run a function of `jobs` in a new process, and give its exit code."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.store.jobs"])

    def run(function, *arguments):
        process = context.Process(target=function, args=arguments)
        process.start()
        process.join(120)
        return process.exitcode

    return run


@pytest.mark.parametrize("job", ["encode", "append", "overwrite", "train"])
@pytest.mark.slow
def test_a_killed_job_run_again_equals_an_unbroken_one(job, tmp_path, in_a_process, small_shards):
    def prepared(name):
        (folder := tmp_path / name).mkdir()
        if job != "encode":
            jobs.encode(folder)
        return folder

    unbroken = prepared("unbroken")
    moments = jobs.count_moments(job, unbroken)
    rng = np.random.default_rng(len(job))
    for i, moment in enumerate([*rng.choice(moments, 3, replace=False), moments - 1]):
        folder = prepared(str(i))
        assert in_a_process(jobs.die_at, job, folder, moment, signal.SIGKILL) == -signal.SIGKILL
        if job == "append":
            assert len(qd.open_codes(folder / "codes")) in (2000, 3500)
            assert qd.open_codes(folder / "codes").verify()
        getattr(jobs, job)(folder)
        for name in ("codes", "model"):
            assert files_of(folder / name) == files_of(unbroken / name)


@pytest.mark.slow
def test_ctrl_c_stops_cleanly_and_the_job_resumes(tmp_path, in_a_process, small_shards):
    moment = jobs.count_moments("encode", tmp_path / "counted") * 2 // 3
    assert in_a_process(jobs.die_at, "encode", tmp_path, moment, signal.SIGINT) == 130
    with pytest.raises(qd.StoreError, match="unfinished"):
        qd.open_codes(tmp_path / "codes")
    assert not list(tmp_path.glob("codes/ledger/writers/*"))
    assert jobs.encode(tmp_path).verify()


def test_a_full_disk_gives_a_clear_error_and_then_resumes(tmp_path, small_shards):
    def mount(options):
        command = ["mount", "-t", "tmpfs", "-o", options, "tmpfs", tmp_path]
        return (
            shutil.which("mount") and subprocess.run(command, capture_output=True).returncode == 0
        )

    # Where a small disk cannot be mounted, a limit on file size makes the same writes fail.
    mounted, limit = mount("size=160k"), resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        with pytest.raises(qd.StoreError, match=r"Cannot write .*(space|large).*again to resume"):  # noqa: PT012
            try:
                if not mounted:
                    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limit[1]))
                jobs.encode(tmp_path)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        with pytest.raises(qd.StoreError, match="unfinished"):
            qd.open_codes(tmp_path / "codes")
        assert not mounted or mount("remount,size=10m")
        assert jobs.encode(tmp_path).verify()
    finally:
        if mounted:
            subprocess.run(["umount", "--lazy", tmp_path], check=True)


@pytest.mark.slow
def test_jobs_finish_by_themselves_when_a_worker_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "_BLOCK_BYTES", 2**20)
    X = da.random.default_rng(0).normal(size=(12_000, 100), chunks=1000)
    y, killed = X[:, 0] > 0, set()

    def run(name):
        encoder = qd.QuantizedRFF(512, projection="gaussian")  # Large enough to be shared.
        store = qd.write_codes(X, tmp_path / name, encoder=encoder, y=y)
        return qd.KernelSGDClassifier(max_epochs=4, n_jobs=2).fit(store).coef_

    def kill_once_a_stage(event):
        if event.stage in {"encode", "train"} - killed and event.done:
            killed.add(event.stage)
            client.wait_for_workers(2)
            os.kill(workers.workers[len(killed) % 2].pid, signal.SIGKILL)

    expected = run("unbroken")
    with (
        local_cluster() as workers,
        distributed.Client(workers) as client,
        qd.progress(kill_once_a_stage),
    ):
        assert np.array_equal(run("broken"), expected)
    assert killed == {"encode", "train"}
    assert files_of(tmp_path / "broken") == files_of(tmp_path / "unbroken")
