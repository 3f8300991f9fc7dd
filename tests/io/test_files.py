import bz2
import gzip
import io
import lzma
import os
import zipfile

import dask
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr

import qrff_dask as qd
from qrff_dask.io import formats
from qrff_dask.io.table import contents_of

TEXT = ("x,kind,y\n" + "".join(f"{i / 7},k{i % 3},{i}\n" for i in range(400))).encode()


def zipped(data, names=("inner.csv", "__MACOSX/._inner.csv")):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_text(suffix, save, small_blocks):
    data = PACKERS[suffix](TEXT)
    table = qd.read(save(data, f"a.csv.{suffix}"), target="y")
    assert table.X.numblocks[0] > 5
    np.testing.assert_allclose(table.X, qd.read(save(TEXT), target="y").X, atol=1e-6)
    np.testing.assert_array_equal(table.y, range(400))
    with pytest.raises(qd.InputError, match="cannot be read"):
        qd.read(save(data[:-30]))


def test_a_compressed_file_is_unpacked_once(save, small_blocks, monkeypatch):
    starts, decompress = [], formats.decompress
    monkeypatch.setattr(formats, "decompress", lambda *a: starts.append(1) or decompress(*a))
    qd.read(save(gzip.compress(TEXT))).X[::-1].compute()
    assert len(starts) == 1


def test_several_files_come_in_a_stable_order(save, tmp_path):
    save("y,X\n10,3\n", "parts/part-10.csv")
    save("x,y\n1,2\n2,2\n", "parts/part-2.csv")
    save("x,y\n", "parts/part-3.csv")
    save("junk", "parts/.hidden")
    for paths in tmp_path / "parts", f"{tmp_path}/parts/*.csv":
        table = qd.read(paths, target="y")
        assert (table.y.compute().tolist(), contents_of(table).file_rows) == ([2, 2, 10], [2, 0, 1])
        assert contents_of(table).schema.columns[0].mean == 2


def test_a_relative_path_survives_a_change_of_folder(save, tmp_path, monkeypatch):
    monkeypatch.chdir(save(TEXT, "here/a[1].csv").parent)
    table = qd.read("a[1].csv", target="y")
    monkeypatch.chdir(tmp_path)
    assert table.y.compute()[-1] == 399


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_changed_file_is_noticed(pack, save):
    table = qd.read(save(pack(TEXT), "a"))
    path = save(pack(TEXT.replace(b"k1", b"k2")), "a")
    os.utime(path, (0, 0))
    with pytest.raises(qd.InputError, match="has changed"):
        table.X.compute()
    assert qd.read(path).X.compute().shape == (400, 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no rows"),
        (b"a,b\n", "holds no rows"),
        (bytes(range(256)), "neither text nor in a known format"),
        (b'[{"a": 1, "b": 2}]\n', "looks like JSON"),
        (zipped(TEXT, ["a.csv", "b.csv"]), "must hold one file"),
        (b"PAR1\x15 cut short", "cannot be read"),
        (b"\x93NUMPY\x02\0\xff\xff\xff\x7f", "past the limit"),
        (b"\x89HDF\r\n\x1a\n cut short", "cannot be read"),
        (b"@relation r\n@attribute a real\n@data\n{0 1}\n", "sparse rows"),
    ],
    ids=range(9),
)
def test_other_files_are_refused(content, message, save):
    with pytest.raises(qd.InputError, match=message):
        qd.read(save(content))


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"delimiter": "::"},
        {"encoding": "nope"},
        {"header": "yes"},
        {"skip_rows": -1},
        {"like": 3},
        {"target": ["x"]},
    ],
)
def test_bad_options_are_named(options, save):
    with pytest.raises(qd.InputError, match=f"{next(iter(options))} must be"):
        qd.read(save(TEXT), **options)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(qd.InputError, match=r"no file at .*absent"):
        qd.read(tmp_path / "absent*.csv")


@pytest.mark.slow
def test_a_cluster_reads_what_threads_read(save, cluster):
    paths = [save(TEXT), save(gzip.compress(TEXT))]
    table = qd.read(paths, target="y")
    X = table.X.compute()
    with dask.config.set(scheduler="threads"):
        expected = qd.read(paths, target="y")
        np.testing.assert_array_equal(X, expected.X)
    assert contents_of(table).schema.to_json() == contents_of(expected).schema.to_json()
    with pytest.raises(qd.InputError, match="line 402, column 'x'"):
        qd.read(save(TEXT + b"oops,k1,1\n"))


@pytest.mark.slow
def test_s3(s3):
    url, options = s3
    fs = fsspec.filesystem("s3", **options)
    fs.pipe(f"{url}/parts/1.csv", TEXT)
    fs.pipe(f"{url}/parts/2.parquet", pd.read_csv(io.BytesIO(TEXT)).to_parquet())
    zarr.create_array(f"{url}/a.zarr", data=np.eye(3), storage_options=options)
    X = qd.read(f"{url}/a.zarr", storage_options=options).X
    np.testing.assert_array_equal(X, np.eye(3))
    table = qd.read(f"{url}/parts", target="y", storage_options=options)
    assert table.y.compute().tolist() == [*range(400)] * 2
    fs.pipe(f"{url}/parts/1.csv", TEXT.replace(b"k1", b"k2"))
    with pytest.raises(qd.InputError, match="has changed"):
        table.y.compute()
