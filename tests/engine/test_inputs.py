"""Arrays of other libraries, and labels that are neither numbers nor text."""

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray

import qrff_dask as qd
from qrff_dask.data.dataset import take_data
from qrff_dask.engine import inputs


@pytest.fixture
def X(rng):
    return rng.normal(size=(300, 6)) * (rng.random((300, 6)) < 0.5)


def test_a_lazy_xarray_stays_lazy(X):
    encoder, reads = qd.QuantizedRFF(32).fit(X), []
    lazy = da.from_array(X, (100, 6)).map_blocks(lambda b: reads.append(1) or b, meta=X[:0])
    codes = encoder.encode(xarray.DataArray(lazy, dims=("row", "column")))
    data = take_data(xarray.DataArray(lazy), xarray.DataArray(lazy[:, 0]))
    assert not reads
    np.testing.assert_array_equal(codes.compute(), encoder.encode(X))
    np.testing.assert_array_equal(data.y.gathered(), X[:, 0])


@pytest.mark.slow
def test_pydata_sparse_is_read_as_scipys(X):
    encoder = qd.QuantizedRFF(32).fit(X)
    expected = encoder.encode(scipy.sparse.csr_array(X))
    blocks = da.from_array(X, (100, 6)).map_blocks(sparse.COO)
    for rows in (sparse.COO(X), blocks):
        np.testing.assert_array_equal(encoder.encode(rows), expected)
    assert qd.QuantizedRFF(32).fit(blocks).gamma_ == pytest.approx(encoder.gamma_)
    np.testing.assert_allclose(encoder.rff(sparse.COO(X) + 1), encoder.rff(X + 1), atol=1e-5)


@pytest.fixture(params=["open for writing", "file object", "in memory"])
def dataset(request, X, tmp_path):
    path = tmp_path / "rows.h5"
    with h5py.File(path, "w") as file:
        file["X"] = X
    with path.open("rb") as raw:
        ways = {"open for writing": (path, "a"), "file object": (raw, "r")}
        with h5py.File(*ways.get(request.param, (path, "r+", "core"))) as file:
            yield file["X"]


def test_hdf5_without_a_usable_path(dataset, X):
    encoder = qd.QuantizedRFF(32).fit(dataset)
    np.testing.assert_array_equal(encoder.encode(dataset), encoder.encode(X))


@pytest.mark.slow
def test_hdf5_without_a_usable_path_on_a_cluster(dataset, X, cluster, monkeypatch):
    np.testing.assert_array_equal(take_data(dataset).X.gathered(), X)
    if dataset.file.driver != "sec2":
        monkeypatch.setattr(inputs, "local_memory", lambda: X.nbytes)
        with pytest.raises(qd.InputError, match=r"no path .* read\(path_or_url"):
            take_data(dataset)


@pytest.mark.parametrize("dtype", ["str", "category", "Int64"])
def test_lazy_labels_of_pandas_own_types(X, dtype):
    y = pd.Series((X[:, 0] > 0).astype(int)).astype(dtype)
    model = qd.KernelRidgeClassifier(encoder=qd.QuantizedRFF(32))
    expected = model.fit(X, y).predict(X)
    model.fit(X, dd.from_pandas(y, npartitions=3))
    np.testing.assert_array_equal(model.predict(X), expected)
