"""Every table and frame is parsed into typed columns, and X is a view of them."""

import zlib

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import qrff_dask as qd
from qrff_dask.data.dataset import take_data, take_rows

TRAIN = pd.DataFrame(
    {
        "size": [1.0, 3.0, None],
        "town": ["Kiel", None, "Bonn"],
        "day": pd.to_datetime([None, "1970-01-02", "1970-01-04"]),
        "y": [1.5, 2.5, 3.5],
    }
)
COLUMNS = [[1, 1, np.nan], [3, np.nan, 86400], [np.nan, 0, 3 * 86400]]
X = [[-1, 0, 1, 0], [1, 0, 0, -1], [0, 1, 0, 1]]
FRAMES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "Dask": lambda frame: dd.from_pandas(frame, npartitions=2),
}


@pytest.fixture
def trained():
    return take_data(qd.read(TRAIN, target="y"))


def test_the_features_are_a_view_of_the_typed_columns(trained):
    block = trained.columns.gathered()
    np.testing.assert_array_equal(block, COLUMNS, strict=True)
    for features in trained.schema.features(block), trained.X.gathered():
        np.testing.assert_array_equal(features, np.array(X, np.float32), strict=True)
    np.testing.assert_array_equal(block, COLUMNS)
    assert trained.schema.features(block[:0]).shape == (0, 4)


@pytest.mark.parametrize("own_targets", [True, False])
@pytest.mark.parametrize("library", FRAMES)
def test_a_later_frame_has_typed_columns(library, own_targets, trained):
    frame = FRAMES[library](TRAIN)
    data = take_data(frame, layout=trained.layout, own_targets=own_targets)
    assert len(data.columns) == len(data.X) == 3
    np.testing.assert_array_equal(data.columns.gathered(), COLUMNS)
    uncounted = take_rows(frame, trained.layout)
    np.testing.assert_array_equal(uncounted.columns.counted().gathered(), COLUMNS)


def test_an_unseen_category_keeps_its_hash(trained):
    with pytest.warns(UserWarning, match="never saw"):
        data = take_rows(TRAIN[:1].assign(town="Ulm"), trained.layout)
    assert data.columns.gathered()[0, 1] == -1 - zlib.crc32(b"Ulm")
    assert data.X.gathered().tolist() == [[-1, 0, 0, 0]]


def test_typed_columns_skip_the_rows_that_a_file_of_targets_leaves_out(tmp_path):
    (tmp_path / "y.csv").write_text("y\n1\nNA\n2\n")
    data = take_data(qd.read(TRAIN.drop(columns="y"), targets=tmp_path / "y.csv"))
    np.testing.assert_array_equal(data.columns.gathered(), COLUMNS[::2])


def test_a_matrix_has_no_typed_columns():
    table = qd.read(TRAIN, target="y")
    (table.y,) = dask.persist(table.y)
    assert take_data(table).columns is not None
    table.X = table.X[::-1]
    for matrix in table, np.eye(3), TRAIN[["y"]]:
        assert take_data(matrix).columns is None


def test_columns_are_still_compared_after_a_table_is_persisted():
    a = qd.read(pd.concat([TRAIN] * 20))
    b = qd.read(pd.concat([TRAIN[:2]] * 20), like=a)
    before = qd.mmd_test(a, b, by_column=True, random_state=0)
    b.X = b.X.persist()
    after = qd.mmd_test(a, b, by_column=True, random_state=0)
    assert after.column_pvalues == before.column_pvalues
