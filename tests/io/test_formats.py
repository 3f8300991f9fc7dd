import gzip
import struct

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import zarr

import qrff_dask as qd
from qrff_dask.io.table import contents_of

IMAGES = np.arange(600, dtype=np.uint8).reshape(100, 2, 3)
ROWS = IMAGES.reshape(100, 6)
LABELS = np.arange(100, dtype=np.uint8) % 3


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def idx(array):
    return struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape) + array.tobytes()


GROUPS = {
    "a.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "a.h5": save_hdf5,
    "a.zarr": zarr.save_group,
}


@pytest.mark.parametrize("name", GROUPS)
def test_groups_of_arrays(name, tmp_path, small_blocks):
    GROUPS[name](tmp_path / name, X=IMAGES, y=LABELS)
    table = qd.read(tmp_path / name, target="y")
    assert table.X.numblocks[0] > 1
    np.testing.assert_array_equal(table.X, ROWS)
    np.testing.assert_array_equal(table.y, LABELS)
    np.testing.assert_array_equal(qd.read(tmp_path / name, like=table).y, LABELS)


def test_a_choice_of_arrays_needs_the_option(tmp_path):
    save_hdf5(tmp_path / "a.h5", **{"train/X": ROWS, "test/X": ROWS[:2], "names": ["p", "q"]})
    with pytest.raises(qd.InputError, match=r"'test/X', 'train/X'.*--array"):
        qd.read(tmp_path / "a.h5")
    table = qd.read(tmp_path / "a.h5", array="/test/X", target="names")
    assert table.y.compute().tolist() == ["p", "q"]


@pytest.mark.parametrize(
    "array", [IMAGES, np.asfortranarray(IMAGES), IMAGES.astype(">f8")], ids=["C", "F", "big-endian"]
)
def test_npy(array, tmp_path, small_blocks):
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(qd.read(tmp_path / "a.npy").X, ROWS)


def test_a_column_of_an_array_as_the_target(tmp_path):
    zarr.save_array(tmp_path / "a.zarr", ROWS)
    np.save(tmp_path / "later.npy", ROWS[:, :5])
    table = qd.read(tmp_path / "a.zarr", target=-1)
    np.testing.assert_array_equal(table.y, ROWS[:, 5])
    for path in "a.zarr", "later.npy":
        later = qd.read(tmp_path / path, like=table, target=False)
        np.testing.assert_array_equal(later.X, ROWS[:, :5])


@pytest.mark.parametrize("keyword", ["target", "targets"])
def test_idx_with_a_file_of_labels(keyword, save, small_blocks):
    labels = str(save(gzip.compress(idx(LABELS)), "labels-idx1-ubyte.gz"))
    table = qd.read(save(gzip.compress(idx(IMAGES)), "images-idx3-ubyte.gz"), **{keyword: labels})
    np.testing.assert_array_equal(table.X, ROWS)
    np.testing.assert_array_equal(table.y, LABELS)
    assert (contents_of(table).schema.task, contents_of(table).schema.target) == ("classify", None)


@pytest.mark.parametrize(
    ("text", "rows", "labels"),
    [
        ("label\nbig cat\ndog\ndog\n", [1, 2, 3], ["big cat", "dog", "dog"]),
        ("cat\ndog\ndog\n", [1, 2, 3], ["cat", "dog", "dog"]),
        (",y\n0,5\n1,NA\n2,7\n", [1, 3], [5, 7]),
    ],
)
def test_targets_in_a_text_file(text, rows, labels, save):
    table = qd.read([save("0 1:1\n0 1:2\n"), save("0 1:3\n")], targets=save(text))
    assert table.X.compute().toarray().ravel().tolist() == rows
    assert table.y.compute().tolist() == labels
    assert contents_of(table).file_rows == [len(rows) - 1, 1]


def test_too_few_targets_are_refused(save):
    with pytest.raises(qd.InputError, match="2 targets for 100 rows"):
        qd.read(save(idx(IMAGES)), targets=save("1\n2\n"))


@pytest.mark.parametrize("array", [np.array([[{}]]), np.ones((2, 2), complex), np.array(1)])
def test_arrays_of_other_things_are_refused(array, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(qd.InputError, match="must hold rows of real numbers"):
        qd.read(tmp_path / "a.npy")


def test_a_truncated_array_is_refused_at_once(save):
    with pytest.raises(qd.InputError, match="ends before the 100 rows"):
        qd.read(save(idx(IMAGES)[:-1]))


def test_libsvm_stays_sparse(save, small_blocks):
    table = qd.read(save("# note\n" + "+1 1:0.5 3:2 # note\n-1\n\n1.0 qid:4 2:7\n" * 40))
    assert scipy.sparse.issparse(table.X._meta)
    assert table.X.numblocks[0] > 1
    assert table.X.compute().toarray().tolist() == [[0.5, 0, 2], [0, 0, 0], [0, 7, 0]] * 40
    assert table.y.compute().tolist() == [1, -1, 1] * 40


def test_later_libsvm_keeps_the_base_and_the_width(save):
    trained = qd.read(save("1 0:1 2:1\n"))
    assert qd.read(save("1:5\n"), like=trained).X.compute().toarray().tolist() == [[0, 5, 0]]
    wider = qd.read(save("1 1:5 3:1 9:1\n"), like=trained)
    assert wider.X.compute().toarray().tolist() == [[0, 5, 0]]
    assert "Left out 2 values" in wider.notices[0]
    with pytest.raises(qd.InputError, match="--index-base 0"):
        qd.read(save("1 0:5\n"), like=qd.read(save("1 1:1\n")))


@pytest.mark.parametrize("line", ["1 2:x", "1 3:1 2:1", "1,2 1:1", "1 1:nan", f"1 {2**70}:1"])
def test_a_broken_libsvm_line_is_located(line, save):
    with pytest.raises(qd.InputError, match=r"line 31: .* is not a libsvm row"):
        qd.read(save("1 1:1\n" * 30 + line + "\n1 1:1\n" * 5))


ARFF = """% A comment
@RELATION r
@attribute 'the size' REAL
@attribute grade {1, 2}
@attribute day date "yyyy-MM-dd"
@attribute class {'a, b', 'it\\'s'}
@DATA
1, 1, 1970-01-01, 'a, b'
% another
?,2,1970-01-03,'it\\'s'
3,2,?,'a, b'
"""


def test_arff(save):
    table = qd.read(save(ARFF), target="class")
    assert table.feature_names == ["the size", "grade=1", "grade=2", "day"]
    assert table.X.compute().tolist() == [[-1, 1, 0, -1], [0, 0, 1, 1], [1, 0, 1, 0]]
    assert table.y.compute().tolist() == ["a, b", "it's", "a, b"]


def test_parquet_types(tmp_path):
    frame = pd.DataFrame(
        {
            "x": pd.array([1, None, 3], "Int64"),
            "kind": pd.Categorical(["a", "b", None]),
            "ok": [True, False, True],
            "when": pd.to_datetime(["2020-01-01", None, "2020-01-03"], utc=True),
            "vector": [[0.0, 4.0], None, [2.0, 0.0]],
            "blob": [b"\xff", b"", b""],
            "y": [0.5, 1.5, 2.5],
        },
        index=[7, 3, 9],
    )
    frame.to_parquet(tmp_path / "a.parquet")
    table = qd.read(tmp_path / "a.parquet", target="y")
    assert table.X.compute().tolist() == [
        [-1, 1, 0, 0, 1, -1, -1, 1],
        [0, 0, 1, 1, 0, 0, 0, 0],
        [1, 0, 0, 0, 1, 1, 1, -1],
    ]
    assert "Left out column 'blob'" in table.notices[0]
    assert qd.read(tmp_path / "a.parquet", drop="vector", target="y").X.shape == (3, 6)


@pytest.mark.parametrize("group_rows", [3, 1000])
def test_parquet_row_groups_are_joined_or_split(group_rows, tmp_path, small_blocks, unscaled):
    pq.write_table(pa.table({"v": ROWS.tolist()}), tmp_path / "a.pq", row_group_size=group_rows)
    table = qd.read(tmp_path / "a.pq")
    assert 1 < table.X.numblocks[0] < 34
    np.testing.assert_allclose(unscaled(table), ROWS, atol=1e-4)


def test_a_partitioned_parquet_folder(tmp_path):
    pq.write_to_dataset(pa.table({"x": [1, 3], "y": ["a b", "c"]}), tmp_path, ["y"])
    (tmp_path / "_SUCCESS").touch()
    table = qd.read(tmp_path, target="y")
    assert (table.X.compute().tolist(), table.y.compute().tolist()) == ([[-1], [1]], ["a b", "c"])


def test_a_target_of_lists_is_refused(tmp_path):
    pq.write_table(pa.table({"x": [1], "v": [[1, 2]], "tags": [["a"]]}), tmp_path / "a.parquet")
    for name in "v", "tags":
        with pytest.raises(qd.InputError, match="holds lists or bytes"):
            qd.read(tmp_path / "a.parquet", target=name)
