"""How often files are parsed and fetched."""

import functools
import gzip
import http.server
import threading
from collections import Counter

import dask
import fsspec
import numpy as np
import pandas as pd
import pyarrow.csv
import pytest
import s3fs

import qrff_dask as qd
from qrff_dask.columns import parts
from qrff_dask.columns.cache import LRUCache
from qrff_dask.io import files, formats
from qrff_dask.io.table import contents_of

TEXT = "x,kind,y\n" + "".join(f"{i / 7},k{i % 3},{i % 5}\n" for i in range(400))


@pytest.fixture
def parses(monkeypatch):
    """The number of columns that each call of the parser converts."""
    found, parse = [], pyarrow.csv.read_csv

    def counting(*arguments):
        found.append(len(arguments[-1].include_columns))
        return parse(*arguments)

    monkeypatch.setattr(pyarrow.csv, "read_csv", counting)
    return found


def test_a_small_file_is_parsed_once(parses, save, tmp_path):
    table = qd.read(save(TEXT), target="y")
    qd.write_codes(table, tmp_path / "codes", encoder=qd.QuantizedRFF(8))
    assert parses == [3]


def test_a_large_file_is_parsed_only_as_far_as_needed(parses, save, monkeypatch):
    monkeypatch.setattr(parts, "KEPT_BYTES", 100)
    table = qd.read(save(TEXT), target="y")
    X, y = dask.compute(table.X, table.y)
    assert parses == [3, 3]
    parts.kept.clear()  # As on a worker that did not scan it.
    np.testing.assert_array_equal(table.y, y)
    assert parses[2:] == [1]
    parts.kept.clear()
    np.testing.assert_equal(dask.compute(table.X, contents_of(table).paired_y), (X, y))
    assert parses[3:] == [3]


def test_what_is_kept_stays_within_its_bound():
    recent = LRUCache(10)
    for key, size in ("a", 4), ("b", 4), ("a", 5), ("c", 4), ("huge", 11):
        recent.put(key, size, size)
    assert [recent.get(key) for key in ("a", "b", "c", "huge")] == [5, None, 4, None]


def test_files_of_one_dialect_share_the_work_of_finding_it(save, tmp_path, monkeypatch):
    found, find = [], formats.open_delimited
    monkeypatch.setitem(formats._TEXT_OPENERS, "csv", lambda *a: found.append(1) or find(*a))
    texts = [
        "x;y\n1,5;1\n",
        "x;y\n2,5;2\n2,5;2\nThe end\n",
        "x;y\n3.5;3\n",
        "y;x\n4;4,5\n",
        "x;y\n5,5;5\n",
    ]
    table = qd.read([save(text) for text in texts], target="x")
    assert table.y.compute().tolist() == [1.5, 2.5, 2.5, 3.5, 4.5, 5.5]
    assert len(found) == 4


@pytest.mark.slow
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_small_file_on_s3_takes_few_requests(pack, s3, tmp_path, monkeypatch):
    url, options = s3
    for number in range(10):
        fsspec.filesystem("s3", **options).pipe(f"{url}/in/{number}", pack(TEXT.encode()))
    calls, call = Counter(), s3fs.S3FileSystem._call_s3

    async def counting(self, method, *arguments, **keywords):
        calls[method] += 1
        return await call(self, method, *arguments, **keywords)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", counting)
    table = qd.read(f"{url}/in", target="y", storage_options=options)
    qd.write_codes(table, tmp_path / "codes", encoder=qd.QuantizedRFF(8))
    assert calls["get_object"] == 10
    assert calls["head_object"] <= 45


@pytest.fixture
def plain_server(tmp_path):
    """Python's own server, which ignores ranges: its address, and the paths that were fetched."""
    fetched = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            fetched.extend([self.path] if self.command == "GET" else [])

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}", fetched
        server.shutdown()


@pytest.mark.parametrize("small", [True, False])
@pytest.mark.parametrize("name", ["a.csv", "a.csv.zip", "a.parquet"])
def test_a_server_without_ranges(name, small, plain_server, save, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_MAX_DOWNLOAD_BYTES", 2**20 if small else 100)
    frame, (url, fetched) = pd.read_csv(save(TEXT)), plain_server
    (frame.to_parquet if "parquet" in name else frame.to_csv)(tmp_path / name, index=False)
    table = qd.read(f"{url}/{name}", target="y")
    np.testing.assert_allclose(table.X, qd.read(frame, target="y").X, atol=1e-6)
    assert len(fetched) == (1 if small else 2)


def test_the_temporary_folder_is_made(save, tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path / "not/yet")}):
        assert len(qd.read(save(gzip.compress(TEXT.encode())))) == 400
