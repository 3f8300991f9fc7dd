"""One writer at a time, and no harm from one that was displaced."""

import itertools
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import psutil
import pytest

import qrff_dask as qd
from qrff_dask.store.format.documents import CODES
from qrff_dask.store.location import Local
from qrff_dask.store.location.base import LeaseLostError
from qrff_dask.store.write import lease

X = np.random.default_rng(0).normal(size=(40, 3))


@pytest.fixture
def apart(monkeypatch):
    """Every claim seems to come from another machine, where it is never renewed."""
    names = itertools.count()
    monkeypatch.setattr(lease, "_machine_id", lambda: f"machine {next(names)}")
    monkeypatch.setattr(lease, "_MAX_SILENCE_SECONDS", 0.05)
    monkeypatch.setattr(lease, "_HEARTBEAT_SECONDS", 1e6)


def test_a_second_writer_is_refused(folder):
    store = folder.write("s", X)
    with (
        lease.write_lease(folder.at("s"), CODES),
        pytest.raises(qd.StoreError, match="Another writer"),
    ):
        store.append(X)
    assert len(store.append(X)) == 80


@pytest.mark.slow
def test_racing_writers_either_write_or_are_told_of_each_other(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "_MAX_BACKOFF_SECONDS", 0.005)
    encoder = qd.QuantizedRFF(8).fit(X)

    def outcomes(job, count):
        with ThreadPoolExecutor(4) as threads:
            errors = [f.exception() for f in [threads.submit(job) for _ in range(count)]]
        assert all("Another writer" in str(error) for error in errors if error)
        return errors.count(None)

    outcomes(lambda: qd.write_codes(X, tmp_path, encoder=encoder), 4)
    store = qd.write_codes(X, tmp_path, encoder=encoder)
    added = outcomes(lambda: qd.open_codes(tmp_path).append(X), 40)
    assert len(qd.open_codes(tmp_path)) == 40 * (1 + added) > 40
    assert store.verify()


@pytest.mark.slow
def test_a_process_is_not_locked_out_by_its_own_claim_after_an_outage(moto, bucket):
    def outage(request):
        if any("/codes/c" in earlier.path for earlier in moto.server.requests):
            return 400, "ExpiredToken"

    moto.server.rule = outage
    with pytest.raises(qd.StoreError, match="ExpiredToken"):
        bucket.write("s", X)
    moto.server.rule = lambda request: None
    assert bucket.at("s").names("ledger/writers")
    assert bucket.write("s", X).verify()
    assert not bucket.at("s").names("ledger/writers")


def test_a_claim_that_a_living_process_has_let_go_expires(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "_MAX_SILENCE_SECONDS", 0.05)
    monkeypatch.setattr(lease, "_MAX_BACKOFF_SECONDS", 0)
    store = qd.write_codes(X, tmp_path, encoder=qd.QuantizedRFF(8))
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        owner = {"pid": other.pid, "started": psutil.Process(other.pid).create_time()}
        claim = json.loads(lease._new_claim()) | owner
        (tmp_path / "ledger/writers/other").write_text(
            json.dumps(claim | {"time": time.time() + 60})
        )
        with pytest.raises(qd.StoreError, match="Another writer"):
            store.append(X)
        (tmp_path / "ledger/writers/other").write_text(json.dumps(claim | {"time": 0}))
        assert len(store.append(X)) == 80
        other.kill()


def test_a_displaced_writer_changes_nothing(folder, apart):
    store = folder.write("s", X)
    with lease.write_lease(folder.at("s"), CODES) as displaced:
        store.append(X)
        before = folder.files("s")
        for change in [
            lambda: displaced.put("zarr.json", b"late"),
            lambda: displaced.put(displaced.lease.key, b"a late beat"),
            lambda: displaced.put_files({"codes/c/0/0": [b"late"], "codes/c/1/0": [b"late"]}),
            lambda: displaced.take_files(displaced.below("codes"), ["zarr.json"]),
            lambda: displaced.remove("codes/c/0/0"),
        ]:
            with pytest.raises(LeaseLostError, match="another writer took over"):
                change()
        assert folder.files("s") == before


@pytest.mark.parametrize("key", ["codes/c/0/0", "zarr.json"])
def test_a_writer_paused_after_its_last_check_changes_nothing(
    key, folder, apart, request, monkeypatch
):
    """Its write is held up on the way to the storage, until the next writer has finished."""
    store, paused, go = folder.write("s", X), threading.Event(), threading.Event()

    def hold(path):
        if path.endswith(f"/s/{key}") and not paused.is_set():
            paused.set()
            assert go.wait(60)

    if folder.options:
        server = request.getfixturevalue("moto").server
        server.rule = lambda sent: hold(sent.path) if sent.method == "PUT" else None
    else:
        rename = os.replace
        monkeypatch.setattr(os, "replace", lambda a, b: (hold(str(b)), rename(a, b)))
    with ThreadPoolExecutor(1) as thread:
        late = thread.submit(folder.open("s").append, -X)
        assert paused.wait(60)
        store.append(X[:7])
        go.set()
        assert "another writer took over" in str(late.exception())
    store = folder.open("s")
    assert store.verify()
    assert np.array_equal(store.features().compute(), store.encoder.transform(np.r_[X, X[:7]]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "answer", [(501, "NotImplemented"), (400, "NotImplemented"), (412, "PreconditionFailed")]
)
def test_a_server_that_mishandles_conditions_is_still_written(answer, moto, bucket):
    store = bucket.write("s", X)
    there = {f"/{moto.url[5:]}/s/{key}" for key in bucket.files("s")}
    moto.server.rule = lambda sent: answer if sent.conditional and sent.path in there else None
    assert store.append(X).verify()


@pytest.mark.parametrize(
    "answer",
    [
        (400, "InvalidDigest"),
        (400, "InvalidRequest"),
        (409, "ConditionalRequestConflict"),
        (412, "PreconditionFailed"),
    ],
)
def test_a_passing_refusal_does_not_drop_the_condition(answer, moto, bucket):
    with lease.write_lease(bucket.at("s"), CODES) as leased:
        leased.put("file", b"old")
        puts = []

        def refuse_once(sent):
            if sent.method == "PUT" and sent.path.endswith("/file"):
                puts.append(sent.conditional)
                return answer if len(puts) == 1 else None

        moto.server.rule = refuse_once
        if answer[0] == 400:
            with pytest.raises(qd.StoreError, match=answer[1]):
                leased.put("file", b"new")
        leased.put("file", b"new")
        assert leased.get("file") == b"new"
    assert all(puts)


def test_a_botocore_without_conditions_is_refused(bucket, monkeypatch):
    operation = bucket.location.fs.s3.meta.service_model.operation_model("PutObject")
    monkeypatch.delitem(operation.input_shape.members, "IfMatch")
    with pytest.raises(qd.StoreError, match="botocore"):
        bucket.write("s", X)


@pytest.mark.parametrize("copy", ["absent", "never ending"])
def test_an_overwrite_needs_no_copy_on_the_server(copy, tmp_path, monkeypatch):
    cp_file = fsspec.AbstractFileSystem.cp_file if copy == "absent" else lambda *_: None
    monkeypatch.setattr(type(fsspec.filesystem("memory")), "cp_file", cp_file)
    url, encoder = f"memory://{tmp_path.name}/s", qd.QuantizedRFF(16)
    qd.write_codes(X, url, encoder=encoder)
    store = qd.write_codes(X[:25], url, encoder=encoder, overwrite=True)
    assert np.array_equal(store.features().compute(), store.encoder.transform(X[:25]))


@pytest.mark.slow
def test_an_overwrite_on_an_s3_server_that_cannot_copy(bucket, monkeypatch):
    bucket.write("s", X)
    monkeypatch.setattr(bucket.location.fs, "cp_file", _not_implemented)
    assert len(bucket.write("s", X[:25], overwrite=True)) == 25
    assert bucket.open("s").verify()


def _not_implemented(*_):
    raise NotImplementedError


@pytest.mark.slow
def test_a_put_that_is_always_refused_is_given_up(moto, bucket):
    with lease.write_lease(bucket.at("s"), CODES) as leased:
        refused = 412, "PreconditionFailed"
        moto.server.rule = lambda r: refused if r.conditional and "/new" in r.path else None
        with pytest.raises(qd.StoreError, match="new, without a claim"):
            leased.put_files({"new": [b"x"]})


def test_a_living_writer_elsewhere_is_respected_while_nfs_hides_its_beats(
    tmp_path, apart, monkeypatch
):
    store = qd.write_codes(X, tmp_path, encoder=qd.QuantizedRFF(8))
    monkeypatch.setattr(lease, "_HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(lease, "_MAX_ATTEMPTS", 1)
    monkeypatch.setattr(Local, "stale_seconds", lambda self: 30)
    cached, get = {}, Local.get

    def as_nfs_would(self, key, *more):
        since, data = cached.setdefault(key, (time.monotonic(), get(self, key, *more)))
        return (
            data if "writers" in key and time.monotonic() < since + 0.3 else get(self, key, *more)
        )

    monkeypatch.setattr(Local, "get", as_nfs_would)
    with lease.write_lease(Local(store.path), CODES), pytest.raises(qd.StoreError, match="Another"):
        store.append(X)


@pytest.mark.parametrize(
    ("kind", "options", "seconds"),
    [("ext4", "rw", 0), ("nfs4", "rw,vers=4.2", 60), ("nfs", "acregmax=90,acdirmax=600", 600)],
)
def test_the_wait_grows_by_the_mount_s_attribute_cache(kind, options, seconds, monkeypatch):
    entry = type(psutil.disk_partitions(all=True)[0])
    table = [entry("", "/", "ext4", ""), entry("", "/data", kind, options)]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: table)
    assert Local("/data/s").stale_seconds() == seconds
    assert Local("/database").stale_seconds() == 0
