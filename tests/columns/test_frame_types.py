"""The same column may come in another type, place or wrapping from one frame to the next."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import qrff_dask as qd
from qrff_dask.io.frame_types import numeric_values


@pytest.fixture
def rows(rng):
    x, z = rng.normal(size=(2, 300))
    return pd.DataFrame({"x": x, "z": z, "town": rng.choice(["Bonn", "Kiel"], 300)})


def encoder():
    return qd.QuantizedRFF(32)


@pytest.mark.parametrize("wrap", [pa.table, lambda frame: pl.from_arrow(pa.table(frame))])
@pytest.mark.parametrize("index", [int, str])
def test_the_index_of_pandas_is_no_feature(wrap, index, rows):
    numbers = rows[["x", "z"]].sample(frac=1, random_state=0).rename(index=index)
    fitted = encoder().fit(wrap(numbers))
    assert list(fitted.feature_names_in_) == ["x", "z"]
    assert np.array_equal(fitted.encode(wrap(numbers)), encoder().fit(numbers).encode(numbers))
    a, b = numbers[:100], numbers[100:]
    assert qd.mmd(wrap(a), wrap(b)) == qd.mmd(a, b)


def test_what_was_fitted_with_an_index_still_takes_one(rows):
    table = pa.table(rows[["x", "z"]].sample(frac=1, random_state=0))
    fitted = encoder().fit(np.asarray(table))
    assert np.array_equal(fitted.encode(table), fitted.encode(np.asarray(table)))


@pytest.mark.parametrize(
    "labels", [[2023, 2024], [0, 1], ["a", 0], pd.MultiIndex.from_product([["x"], ["min", "max"]])]
)
def test_labels_that_are_no_names_keep_their_order(labels, rows, tmp_path):
    frame = rows[["x", "z"]].set_axis(labels, axis=1)
    qd.KernelRidge(encoder=encoder()).fit(frame, rows.x).save(tmp_path / "model")
    model = qd.load_model(tmp_path / "model")
    assert not hasattr(model, "feature_names_in_")
    with pytest.raises(qd.InputError, match="in another order: column 0"):
        model.predict(frame.iloc[:, ::-1])
    for same in (frame.set_axis([5, 6], axis=1), frame.to_numpy()):
        assert np.array_equal(model.predict(same), model.predict(frame))


@pytest.mark.filterwarnings("ignore:Matched labels")
def test_targets_of_1_and_0_are_the_booleans_of_training(rows, tmp_path):
    flagged = rows.assign(y=rows.x > 0)
    store = qd.write_codes(qd.read(flagged, target="y"), tmp_path / "s", encoder=encoder())
    targets = store.append(flagged.astype({"y": int})).targets().compute()
    assert targets.tolist() == 2 * np.where(flagged.y, "true", "false").tolist()
    model = qd.KernelRidgeClassifier().fit(store)
    assert model.score(flagged.astype({"y": int})) == model.score(flagged) > 0.9


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_flag_is_one_column_whether_of_booleans_or_numbers(rows):
    booleans = rows.assign(flag=rows.z > 0)
    numbers = booleans.astype({"flag": int})
    assert qd.mmd(booleans, numbers) == qd.mmd(numbers, booleans) == 0
    with pytest.raises(qd.InputError, match=r"boolean, where training had numbers.*astype"):
        qd.read(booleans, like=qd.read(numbers))


def test_types_that_arrow_cannot_carry(rows):
    cut = qd.read(pa.table(rows[["x"]].assign(band=pd.cut(rows.z, 3))))
    assert cut.feature_names == ["x"]
    assert any("Left out column 'band'" in notice for notice in cut.notices)
    wide = qd.read(pl.DataFrame({"k": pl.Series([1, 3], dtype=pl.Int128)}))
    assert wide.X.compute().tolist() == [[-1], [1]]


@pytest.mark.parametrize("nest", [lambda x, z: [x, z], lambda x, z: {"a": x, "b": z}])
def test_a_row_without_its_list_or_struct_is_filled_in_when_alone_too(nest, rows):
    frame = rows[["town"]].assign(point=list(map(nest, rows.x, rows.z)))
    fitted, later = encoder().fit(frame), frame[:2].assign(point=[None, nest(1.0, 2.0)])
    assert np.array_equal(fitted.encode(later[:1]), fitted.encode(later)[:1])


def test_large_integers_in_arrow_are_rounded_as_elsewhere():
    table = pa.table({"ns": [2**62 + 1, None], "flag": [True, False]})
    np.testing.assert_array_equal(numeric_values(table), [[2.0**62, 1], [np.nan, 0]])
