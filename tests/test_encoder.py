import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import threadpoolctl
import zarr
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import qrff_dask as qd


@parametrize_with_checks([qd.QuantizedRFF(16)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.fixture
def X(rng):
    return rng.integers(0, 4, (700, 6)).astype(float) * (rng.random((700, 6)) < 0.5)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


FORMS = {
    "float16": lambda X, path: X.astype(np.float16),
    "uint8": lambda X, path: X.astype(np.uint8),
    "big-endian": lambda X, path: X.astype(">f4"),
    "list": lambda X, path: X.tolist(),
    "read-only": lambda X, path: read_only(X),
    "fortran": lambda X, path: np.asfortranarray(X),
    "strided": lambda X, path: np.repeat(X, 2, axis=1)[:, ::2],
    "nullable frame": lambda X, path: pd.DataFrame(X).astype("Int64"),
    "uneven chunks": lambda X, path: da.from_array(X, ((3, 0, 400, 297), (2, 4))),
    "unknown chunks": lambda X, path: da.from_array(X, 333)[da.ones(700, chunks=333) > 0],
    "dask frame": lambda X, path: dd.from_pandas(pd.DataFrame(X), npartitions=3),
    "zarr": lambda X, path: zarr.create_array(path / "x.zarr", data=X, chunks=(90, 4)),
    "memory map": lambda X, path: np.save(path / "x.npy", X) or np.load(path / "x.npy", "r"),
    "hdf5": lambda X, path: hdf5(X, path / "x.h5"),
}


def hdf5(X, path):
    with h5py.File(path, "w") as file:
        file["X"] = X
    return h5py.File(path, "r")["X"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same_codes(form, X, tmp_path):
    given, encoder = (
        FORMS[form](X, tmp_path),
        qd.QuantizedRFF(100, quantizer=qd.Stochastic(3)).fit(X),
    )
    assert np.array_equal(np.asarray(encoder.encode(given)), encoder.encode(X))
    assert qd.QuantizedRFF(100).fit(given).gamma_ == pytest.approx(encoder.gamma_, rel=1e-12)


def test_booleans_are_zeros_and_ones(X):
    assert np.array_equal(
        qd.QuantizedRFF(9).fit_transform(X > 0), qd.QuantizedRFF(9).fit_transform(1.0 * (X > 0))
    )


@pytest.mark.parametrize("projection", ["gaussian", "hadamard"])
@pytest.mark.parametrize("gamma", ["scale", "median"])
def test_sparse_input_matches_dense(projection, gamma, X):
    X[:, 0] += 1e9 * (gamma == "scale")
    settings = {
        "projection": projection,
        "gamma": gamma,
        "standardize": True,
        "quantizer": qd.Stochastic(),
    }
    dense = qd.QuantizedRFF(300, **settings).fit(X)
    blocks = da.from_array(X, (200, 3)).map_blocks(scipy.sparse.csr_matrix)
    for sparse in (scipy.sparse.csc_array(X), blocks):
        encoder = qd.QuantizedRFF(300, **settings).fit(sparse)
        np.testing.assert_allclose(encoder.rff(sparse), dense.rff(X), atol=1e-4)
        assert np.mean(np.asarray(dense.encode(sparse)) == dense.encode(X)) > 0.999


def test_wide_sparse_input_is_never_made_dense(rng, monkeypatch):
    X = scipy.sparse.random_array((300, 200_000), density=1e-4, rng=rng, format="csr")
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", None)
    assert len(np.unique(qd.QuantizedRFF(16).fit(X).encode(X), axis=0)) > 290


def test_fitting_reads_lazy_input_once_and_encoding_is_lazy(X):
    reads = []

    def load(i):
        reads.append(i)
        return X[100 * i : 100 * i + 100]

    for height in (100, np.nan):
        reads.clear()
        lazy = da.concatenate(
            [da.from_delayed(dask.delayed(load)(i), (height, 6), float) for i in range(7)]
        )
        encoder = qd.QuantizedRFF(32, gamma="median").fit(lazy)
        features = encoder.decode(encoder.encode(lazy))
        assert sorted(reads) == list(range(7))
        assert np.array_equal(features.compute(), encoder.transform(X))


def test_pandas_names_and_output(X):
    frame = pd.DataFrame(X, columns=list("abcdef"), index=np.arange(700) + 5)
    encoder = qd.QuantizedRFF(4).set_output(transform="pandas").fit(frame)
    out = encoder.transform(frame)
    assert list(encoder.feature_names_in_) == list("abcdef")
    assert (out.columns[0], out.index[0]) == ("quantizedrff0", 5)
    assert qd.diagnose(frame, encoder=encoder).exact.shape == (500, 500)
    with pytest.raises(qd.InputError, match="column 0 is 'b' instead of 'a'"):
        encoder.transform(frame[list("bacdef")])


def test_grid_search_reaches_the_quantizers_parameters(data):
    pipeline = make_pipeline(qd.QuantizedRFF(64), RidgeClassifier())
    search = GridSearchCV(pipeline, {"quantizedrff__quantizer__bits": [2, 8]}, cv=2).fit(*data)
    assert search.best_params_ == {"quantizedrff__quantizer__bits": 8}
    assert pipeline[0].quantizer is None


def test_a_pickled_encoder_encodes_alike(X):
    encoder = qd.QuantizedRFF(64, random_state=None).fit(X)
    assert np.array_equal(pickle.loads(pickle.dumps(encoder)).encode(X), encoder.encode(X))


def test_blas_has_one_thread_in_tasks_and_is_restored(X):
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        }

    seen = set()
    lazy = da.from_array(X, 50).map_blocks(
        lambda block: seen.update(threads()) or block, meta=X[:0]
    )
    with threadpoolctl.threadpool_limits(2):
        encoder = qd.QuantizedRFF().fit(lazy)
        encoder.transform(da.from_array(X, 50)).compute()
        assert (seen, threads()) == ({1}, {2})


@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity"), (1e200, "1e.200")]
)
@pytest.mark.parametrize(
    "form", [np.array, scipy.sparse.csr_array, lambda X: FORMS["dask frame"](X, None)]
)
def test_bad_values_are_named_with_row_and_column(value, word, form, X):
    encoder = qd.QuantizedRFF(8).fit(X)
    X[613, 4] = value
    for call in (qd.QuantizedRFF().fit, lambda X: np.asarray(encoder.encode(X))):
        with pytest.raises(qd.InputError, match=f"{word} at row 613, column 4"):
            call(form(X))


@pytest.mark.parametrize(
    ("settings", "X", "message"),
    [
        ({"n_components": 0}, [[1.0]], "n_components must be"),
        ({"n_components": 10**9}, [[1.0]], "n_components must be"),
        ({"gamma": -1}, [[1.0]], "gamma must be .* got -1"),
        ({"gamma": "auto"}, [[1.0]], "'scale', 'median'"),
        ({"gamma": [1, 2]}, [[1.0]], "one for each of the 1 columns"),
        ({"kernel": "poly"}, [[1.0]], "kernel must be one of"),
        ({"random_state": -1}, [[1.0]], "random_state"),
        ({"projection": "gaussian"}, scipy.sparse.eye_array(2, 10**6), "dense projection"),
        ({}, np.empty((0, 3)), "empty"),
        ({}, [], "empty"),
        ({}, da.ones((4, 2))[da.zeros(4) > 0], "empty"),
        ({}, [1.0, 2.0], "Reshape your data"),
        ({}, [["a"]], "real numbers"),
        ({}, np.ma.masked_equal([[1, 2]], 2), "NaN at row 0, column 1"),
        ({}, "data.csv", "read\\(path\\)"),
    ],
)
def test_wrong_input_is_refused(settings, X, message):
    with pytest.raises(qd.InputError, match=message):
        qd.QuantizedRFF(**settings).fit(X)


def test_wrong_use_is_refused(X):
    with pytest.raises(NotFittedError):
        qd.QuantizedRFF().encode(X)
    encoder = qd.QuantizedRFF(8).fit(X)
    with pytest.raises(qd.InputError, match=r"X has 5 features.*expecting 6"):
        encoder.encode(X[:, :5])
    with pytest.raises(qd.InputError, match="4 bytes a row"):
        encoder.decode(np.zeros((2, 5), np.uint8))
