"""Reading from S3 and HTTP: the same rows, for few requests."""

import functools
import http.server
import os
import threading
import time
from pathlib import Path

import dask
import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.store.handle import view_of
from qrff_dask.store.location import locate
from qrff_dask.store.location.base import ByteRange
from qrff_dask.store.read import cache

pytestmark = pytest.mark.slow
CHUNK_BYTES = 2**14


@pytest.fixture
def remote_store(bucket, rng, monkeypatch):
    """16 shards of 16 chunks, in pieces of 8 chunks, and their codes."""
    monkeypatch.setattr("qrff_dask.store.write.create.shard_layout", lambda *_: (4096, 256))
    monkeypatch.setattr(cache, "PIECE_BYTES", 8 * CHUNK_BYTES)
    X = rng.normal(size=(2**16 - 100, 2))
    store = bucket.write("s", X, X[:, 0] > 0, components=128)
    return store, store.encoder.encode(X)


def reads(moto, folder):
    count = sum(r.method == "GET" and f"/{folder}/c/" in r.path for r in moto.server.requests)
    moto.server.requests.clear()
    return count


def epoch(reading, codes):
    """Read all chunks as SGD does: one from each quarter of the store at a time."""
    draws = [np.arange(4) * 64 + turn for turn in range(64)]
    reading.prefetch(["codes"], draws[0], 0)
    for turn, chunks in enumerate(draws):
        rows = (chunks[:, None] * 256 + np.arange(256)).ravel()
        assert np.array_equal(reading.chunks("codes", chunks), codes[rows[rows < len(codes)]])
        reading.prefetch(["codes"], draws[(turn + 1) % 64], 0)


def test_a_store_that_fits_is_fetched_once_and_freed(moto, remote_store):
    store, codes = remote_store
    with view_of(store).reader().caching() as reading:
        epoch(reading, codes)
        assert reads(moto, "codes") <= 16 * 3  # Two pieces and an index a shard, not 16 chunks.
        epoch(reading, codes)
        assert np.array_equal(reading.rows("codes", 5, 60_000), codes[5:60_000])
        assert reads(moto, "codes") == 0
    assert not cache._caches


@pytest.mark.parametrize(("pieces", "max_reads"), [(16, 28), (2, 256)])
def test_a_cache_that_is_too_small_keeps_its_limit_and_never_thrashes(
    pieces, max_reads, moto, remote_store
):
    store, codes = remote_store
    limit = pieces * 8 * CHUNK_BYTES
    with dask.config.set({"qrff.cache-limit": limit}), view_of(store).reader().caching() as reading:
        epoch(reading, codes)
        reads(moto, "codes")
        epoch(reading, codes)
        assert reads(moto, "codes") <= max_reads
        assert cache._caches[reading.token].bytes_used <= limit


def test_a_failed_prefetch_is_made_good_and_damage_is_still_named(moto, bucket, remote_store):
    store, codes = remote_store
    bucket.at("s").put("codes/c/1/0", bucket.at("s").get("codes/c/2/0"))
    bucket.at("s").remove("codes/c/3/0")
    with view_of(store).reader().caching() as reading:
        moto.server.rule = lambda request: (403, "AccessDenied")
        reading.prefetch(["codes"], np.arange(16), 0)
        with pytest.raises(qd.StoreError, match="Cannot read"):
            reading.rows("codes", 0, 10)
        moto.server.rule = lambda request: None
        assert np.array_equal(reading.rows("codes", 0, 4096), codes[:4096])
        for shard, fault in [(1, "was swapped"), (3, "is missing")]:
            with pytest.raises(qd.StoreError, match=f"Shard {shard} .* {fault}"):
                reading.rows("codes", shard * 4096, shard * 4096 + 1)


def test_a_piece_that_is_evicted_during_a_read_comes_from_the_store(monkeypatch):
    location, size, preadv = locate("memory://evicted"), 2**12, os.preadv
    location.put_files({"a": [b"a" * size], "b": [b"b" * size]})
    pieces = cache.PieceCache(location, cache.Limits(total_bytes=size, request_bytes=size))

    def read(key):
        piece, buffer = ByteRange(key, 0, size), memoryview(bytearray(size))
        assert pieces.read_into([cache.RangeRequest(piece, piece)], [buffer]) == [size]
        return bytes(buffer)

    def evict_first(*arguments):
        monkeypatch.setattr(os, "preadv", preadv)
        pieces.prefetch([ByteRange("b", 0, size)], 0)
        assert read("b") == b"b" * size
        return preadv(*arguments)

    monkeypatch.setattr(os, "preadv", evict_first)
    assert read("a") == b"a" * size
    assert os.preadv is preadv
    pieces.close()


def test_training_goes_on_without_room_for_a_cache(remote_store, tmp_path):
    store, codes = remote_store
    (tmp_path / "file").touch()
    unusable = {"temporary-directory": str(tmp_path / "file")}
    with dask.config.set(unusable), view_of(store).reader().caching() as reading:
        assert np.array_equal(reading.rows("codes", 5, 5000), codes[5:5000])
        assert not cache._caches


def test_a_wrong_limit_is_refused(bucket):
    reading = view_of(bucket.write("s", np.eye(3))).reader()
    with dask.config.set({"qrff.cache-limit": "lots"}), pytest.raises(qd.InputError, match="8 GiB"):
        reading.caching().__enter__()


def test_training_reads_s3_once_and_gives_the_local_result(moto, bucket, remote_store, tmp_path):
    store = remote_store[0]
    for key, data in bucket.files("s").items():
        Path(tmp_path, key).parent.mkdir(parents=True, exist_ok=True)
        Path(tmp_path, key).write_bytes(data)
    moto.server.requests.clear()
    model = qd.KernelSGDClassifier(max_epochs=3, tol=None, buffer_rows=4096, n_jobs=2)
    coefficients = model.fit(store).coef_
    assert reads(moto, "codes") <= 16 * 3
    assert np.array_equal(model.fit(qd.open_codes(tmp_path)).coef_, coefficients)


def test_a_cache_layer_in_the_url_never_serves_an_old_store(moto, data):
    (X, y), url, options = data, f"simplecache::{moto.url}/s", {"s3": moto.options}
    qd.write_codes(X, url, y=y, encoder=qd.QuantizedRFF(16), storage_options=options).append(X, y)
    store = qd.open_codes(url, storage_options=options)
    assert np.array_equal(store[2000:].features().compute(), store.encoder.transform(X))


def test_an_http_server_may_ignore_ranges(store, data):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    handler = functools.partial(Quiet, directory=Path(store.path).parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            served = qd.open_codes(f"http://127.0.0.1:{server.server_port}/codes.zarr")
            assert (served[300:1900].features() == store[300:1900].features()).all()
            assert served.verify()
            fits = [qd.KernelSGDClassifier(max_epochs=2).fit(each) for each in (store, served)]
            assert np.array_equal(fits[0].coef_, fits[1].coef_)
            with pytest.raises(qd.StoreError, match="can only be read"):
                served.append(*data)
            store.append(*data)  # Its last shard's index is then not where `served` expects it.
            assert (served[1900:].features() == store[1900:2000].features()).all()
        finally:
            server.shutdown()


def test_workers_free_their_caches_when_the_fit_ends(remote_store, cluster):
    def caches():
        return len(cache._caches), len(cache._released_tokens)

    before = cluster.run(caches)
    qd.KernelSGDClassifier(max_epochs=1).fit(remote_store[0])
    deadline = time.monotonic() + 60
    while cluster.run(caches) != {worker: (0, ended + 1) for worker, (_, ended) in before.items()}:
        assert time.monotonic() < deadline
        time.sleep(0.05)
