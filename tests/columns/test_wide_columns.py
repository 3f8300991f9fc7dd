"""Text that is too varied for X still reaches the typed columns, as a hash of each cell."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import qrff_dask as qd
from qrff_dask.columns.kinds.wide import WideCategory
from qrff_dask.columns.schema import Schema
from qrff_dask.data.dataset import Layout, take_data, take_rows
from qrff_dask.maps.feature_map import map_of

NAMES = [f"user {number}" for number in range(1500)] * 2
FRAME = pd.DataFrame({"user": NAMES, "x": np.arange(3000) % 7 / 2, "town": ["Bonn", "Ulm"] * 1500})


def fnv(text):
    state = 0xCBF29CE484222325
    for byte in text.encode():
        state = (state ^ byte) * 0x100000001B3 % 2**64
    return state >> 12


def typed_layout(data):
    return Layout(data.schema.width, schema=data.schema, typed=True)


@pytest.fixture(scope="module")
def trained():
    return take_data(qd.read(FRAME))


def test_the_reference_is_the_published_hash():
    assert fnv("foobar") == 0x85944171F73967E8 >> 12


@pytest.mark.parametrize("form", ["pandas", "category", "polars", "Dask", "csv", "parquet"])
def test_a_wide_column_follows_the_others(form, tmp_path):
    FRAME.to_csv(tmp_path / "csv", index=False)
    FRAME.to_parquet(tmp_path / "parquet")
    frames = {
        "pandas": FRAME,
        "category": FRAME.astype({"user": "category"}),
        "polars": pl.from_pandas(FRAME),
        "Dask": dd.from_pandas(FRAME, npartitions=3),
    }
    table = qd.read(frames.get(form, tmp_path / form))
    data = take_data(table)
    assert table.feature_names == ["x", "town=Bonn", "town=Ulm"]
    assert [c.is_categorical for c in data.schema.typed_columns] == [False, True, True]
    wanted = np.c_[FRAME.x, FRAME.town == "Ulm", list(map(fnv, NAMES))]
    np.testing.assert_array_equal(data.columns.gathered(), wanted)
    np.testing.assert_array_equal(data.without_wide().columns.gathered(), wanted[:, :2])
    np.testing.assert_array_equal(data.schema.features(wanted), table.X)


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (" a b ", "a b"),
        ("Ko\u0308ln", "Köln"),
        ("12.00", "12"),
        ("-3.", "-3"),
        ("1.50", "1.50"),
        ("007", "007"),
        ("TRUE", "true"),
        ("-", "-"),
        (12345678901234, "12345678901234"),
        (12345678901234.0, "12345678901234"),
        (True, "true"),
        ("NA", None),
        ("", None),
        (None, None),
    ],
)
@pytest.mark.parametrize("rows", [1, 2000], ids=["without a scan", "scanned"])
def test_a_cell_is_hashed_in_its_canonical_form(cell, text, rows, trained):
    later = pd.DataFrame({"user": [cell] * rows, "x": 1.0, "town": "Ulm"})
    found = take_rows(later, typed_layout(trained)).columns.gathered()[:, 2]
    np.testing.assert_array_equal(found, np.nan if text is None else fnv(text))


def test_only_a_typed_map_needs_the_wide_columns(trained, monkeypatch):
    monkeypatch.setattr(WideCategory, "parse", None)
    table = qd.read(FRAME)
    encoder = qd.QuantizedRFF(8).fit(table)
    saved = map_of(encoder).state["schema"]
    assert "wide_columns" not in saved
    assert Schema.from_json(trained.schema.to_json()).wide == (WideCategory("user"),)
    without = FRAME.drop(columns="user")
    for later in FRAME, without, qd.read(without, like=table), qd.read(FRAME, like=table):
        np.testing.assert_array_equal(encoder.encode(later), encoder.encode(table))
    lazy, dropped = dd.from_pandas(without, npartitions=2), qd.read(FRAME, like=table, drop="user")
    for later in without, lazy, dropped:
        with pytest.raises(qd.InputError, match="lacks 'user', which the learned kernel uses"):
            take_rows(later, typed_layout(trained))


@pytest.mark.parametrize("values", [[3, 1, 3], ["3", "1", "3"]])
def test_a_categorical_dtype_of_digits_is_a_number_in_X_only(values):
    frame = pd.DataFrame({"k": pd.Categorical(values), "x": [1.5, 2, 3]})
    plain = take_data(qd.read(frame.astype(float))).schema
    for rows in (
        frame,
        pl.from_pandas(frame.astype({"k": str}).astype({"k": "category"})),
        pa.table(frame),
        dd.from_pandas(frame, npartitions=1),
    ):
        schema = take_data(rows).schema
        assert [column.is_categorical for column in schema.typed_columns] == [True, False]
        assert schema.to_json() == plain.to_json()


def test_a_categorical_dtype_may_have_a_word_among_its_digits():
    frame = pd.DataFrame({"k": pd.Categorical(["1", "2"] * 50 + ["unknown"])})
    assert qd.read(frame).feature_names == ["k=1", "k=2", "k=unknown"]


def test_numbers_with_many_infinities_stay_numbers_although_X_leaves_them_out():
    frame = FRAME.assign(user=np.where(np.arange(3000) % 3, np.arange(3000) / 8, -np.inf))
    table = qd.read(frame)
    data = take_data(table)
    assert table.X.shape[1] == 3
    assert not data.schema.typed_columns[2].is_categorical
    np.testing.assert_array_equal(data.columns.gathered()[:, 2], frame.user)
    saved = Schema.from_json(data.schema.to_json())
    layout = Layout(3, schema=saved, typed=True, takes_gaps=True)
    np.testing.assert_array_equal(
        take_rows(frame[:5], layout).columns.gathered()[:, 2], frame.user[:5]
    )
    with pytest.raises(qd.InputError, match="'user 0' is not a finite number"):
        take_rows(FRAME, layout)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME[["user"]], {}, "no column that can be a feature"),
        (pd.DataFrame({"x": [1, np.inf, 3]}), {}, "'inf' is not a finite number"),
        (pd.DataFrame({"k": np.arange(10_001), "x": 1}), {"categorical": "k"}, "more than 10,000"),
    ],
)
def test_what_only_a_learned_map_takes_is_refused_by_whoever_needs_X(frame, options, message):
    table = qd.read(frame, **options)
    assert len(take_data(table).columns.gathered()) == len(frame)
    for use in lambda rows: rows.X, qd.QuantizedRFF(8).fit, qd.plan, qd.Reference:
        with pytest.raises(qd.InputError, match=message):
            use(table)
