import datetime
import decimal
import pickle
import subprocess
import sys
import zlib

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import qrff_dask as qd
from qrff_dask.data.dataset import take_data, take_rows
from qrff_dask.engine.inputs import is_lazy
from qrff_dask.io import frame_types
from qrff_dask.io.table import contents_of, row_range
from qrff_dask.stats.columns.cells import with_hashed_categories

LIBRARIES = {
    "pandas": lambda frame: frame,
    "pandas on Arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": pa.Table.from_pandas,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "Dask": lambda frame: dd.from_pandas(frame, npartitions=3),
}


@pytest.fixture(params=LIBRARIES)
def convert(request):
    return LIBRARIES[request.param]


@pytest.fixture
def frame(rng):
    n = 40
    gaps = rng.random((5, n)) < 0.15
    return pd.DataFrame(
        {
            "size": pd.Series(rng.lognormal(size=n)).mask(gaps[0]),
            "rooms": pd.Series(rng.integers(1, 6, n), dtype="Int64").mask(gaps[1]),
            "town": pd.Series(rng.choice(["Bonn", "Köln", " Kiel"], n)).mask(gaps[2]),
            "grade": pd.Categorical(rng.choice(["b", "a"], n), ["unused", "b", "a"]),
            "lift": pd.Series(rng.random(n) < 0.5, dtype="boolean").mask(gaps[3]),
            "built": pd.Timestamp("1990-01-01") + pd.to_timedelta(rng.integers(0, 9999, n), "D"),
            "sold": pd.Series(rng.choice(["up", "down"], n)).mask(gaps[4]),
        }
    )


def schema_of(table):
    return contents_of(table).schema


def layout_of(table):
    return take_rows(table).layout


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_frame_reads_as_its_file_does(suffix, convert, frame, tmp_path):
    path = tmp_path / f"a.{suffix}"
    getattr(frame, f"to_{suffix}")(path, index=False)
    table, wanted = qd.read(convert(frame), target="sold"), qd.read(path, target="sold")
    assert (table.feature_names, table.notices) == (wanted.feature_names, wanted.notices)
    np.testing.assert_allclose(table.X, wanted.X, atol=1e-6)
    np.testing.assert_array_equal(table.y, wanted.y)


def test_the_values_are_those_of_pandas(frame):
    numbers = frame[["size", "rooms"]].astype(float)
    scaled = ((numbers - numbers.mean()) / numbers.std(ddof=0)).fillna(0)
    wanted = pd.concat([scaled, pd.get_dummies(frame.town.str.strip())], axis=1)
    np.testing.assert_allclose(qd.read(frame).X[:, :5], wanted.astype(float), atol=1e-6)


def test_a_saved_schema_applies_by_name(convert, frame):
    trained = qd.read(frame, target="sold")
    later = frame.assign(extra=1)[["extra", *frame.columns[::-1]]]
    with pytest.warns(UserWarning, match="rows with no target"):
        data = take_data(convert(later), layout=layout_of(trained))
    np.testing.assert_array_equal(data.X.gathered(), trained.X)
    np.testing.assert_array_equal(data.y.gathered(), trained.y)
    assert data.labels == ["down", "up"]
    data = take_rows(convert(later), layout_of(trained))
    assert data.y is None
    assert is_lazy(data.X) == frame_types.is_dask(convert(later))
    np.testing.assert_array_equal(data.X.counted().gathered()[frame.sold.notna()], trained.X)


def test_a_few_plain_rows_skip_the_scan(frame, monkeypatch):
    trained = qd.read(frame)
    X = trained.X.compute()
    monkeypatch.setattr("qrff_dask.columns.inference.read_inputs", None)
    plain = frame.dropna().assign(town=lambda rows: rows.town.str.strip())
    for rows in plain, pl.from_pandas(plain), pa.Table.from_pandas(plain, preserve_index=False):
        found = take_rows(rows, layout_of(trained)).X.gathered()
        np.testing.assert_array_equal(found, X[plain.index])


def test_what_does_not_fit_the_schema_is_named(convert):
    layout = layout_of(qd.read(pd.DataFrame({"x": [1, 3], "kind": ["a", "b"]})))

    def applied(**columns):
        return take_rows(convert(pd.DataFrame(columns)), layout).X.counted().gathered()

    with pytest.warns(UserWarning, match="never saw, such as 'c'"):
        assert applied(X=[4], kind=["c"]).tolist() == [[2, 0, 0]]
    with pytest.raises(qd.InputError, match=r"lacks 1 column.*'kind'"):
        applied(x=[1])
    with pytest.raises(qd.InputError, match=r"column 'x': 'inf' is not a finite"):
        applied(x=[1, np.inf], kind=["a", "a"])


def test_a_dask_frame_under_a_schema_is_not_computed(frame):
    layout, lazy = layout_of(qd.read(frame)), dd.from_pandas(frame, npartitions=4)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        X = take_rows(lazy.query("index >= 30"), layout).X
    np.testing.assert_allclose(X.counted().gathered(), qd.read(frame).X[30:])


@pytest.mark.slow
def test_rows_behind_a_shuffle_keep_their_targets(rng):
    rows = pd.DataFrame({"x": rng.permutation(2000), "day": rng.integers(0, 20, 2000)})
    lazy = dd.from_pandas(rows.assign(y=rows.x), npartitions=6).set_index("day")
    table = qd.read(lazy, target="y")
    x = table.X.compute()[:, 0] * rows.x.std(ddof=0) + rows.x.mean()
    np.testing.assert_allclose(x, table.y.compute(), atol=0.01)


@pytest.mark.parametrize(
    ("values", "names"),
    [
        ([1, "2.5", 3.0, decimal.Decimal(4)], ["c"]),
        (["a", 1, True, "a"], ["c=1", "c=a", "c=true"]),
        ([b"a", b"b", None, b"a"], ["c=a", "c=b"]),
        ([datetime.date(2020, 1, 1), pd.Timestamp("2021-01-01 12:00"), None, None], ["c"]),
        ([2**70, 2**71, 2**72, 2**70], ["c"]),
        ([[1, 2], (3, 4), np.array([5, 6]), None], ["c[0]", "c[1]"]),
        ([[1, 2], [3], [], None], []),
        ([{"a": 1, "b": "x"}, {"a": 2}, None, {"a": 3}], ["c.a", "c.b=x"]),
        ([None] * 4, []),
        (pd.cut([1, 2, 3, 4], [0, 2, 4]), ["c=(0, 2]", "c=(2, 4]"]),
        (pd.period_range("2020-01", periods=4, freq="M"), ["c"]),
        (pd.to_timedelta([1, 2, 3, 4], "s"), ["c"]),
        (pd.date_range("2020-01-01", periods=4, tz="Europe/Berlin"), ["c"]),
        (pd.arrays.SparseArray([0, 0, 1.5, 0]), ["c"]),
        (np.arange(4, dtype=np.float16), ["c"]),
    ],
)
def test_columns_of_any_type(values, names):
    table = qd.read(pd.DataFrame({"c": pd.Series(values), "n": [0, 1, 0, 2]}))
    assert table.feature_names == [*names, "n"]
    assert table.X.compute().std(axis=0).all()


def test_arrow_streams_and_repeated_names():
    rows = pa.table([[1, 3], [4, 2]], names=["a", "a"])
    assert frame_types.is_numeric(rows)
    for source in rows, rows.to_reader():
        assert qd.read(source).X.compute().tolist() == [[-1, 1], [1, -1]]


def test_the_types_of_polars():
    kinds = pl.Series(["b", "a"])
    rows = pl.DataFrame(
        {
            "enum": kinds.cast(pl.Enum(["a", "b"])),
            "category": kinds.cast(pl.Categorical),
            "pair": pl.Series([[1, 4], [3, 2]], dtype=pl.Array(pl.Int8, 2)),
            "time": [datetime.time(1), datetime.time(2)],
        }
    )
    assert qd.read(rows).X.compute().tolist() == [[0, 1, 0, 1, -1, 1, -1], [1, 0, 1, 0, 1, -1, 1]]


def test_whole_numbers_are_labels_before_they_are_positions():
    rows = pd.DataFrame([[1, 10, 5], [3, 30, 6]])
    trained = qd.read(rows, target=2)
    shuffled = rows[[2, 1, 0]].assign().replace({30: 20})
    assert qd.read(shuffled, like=trained).X.compute().tolist() == [[-1, -1], [1, 0]]
    assert qd.read(shuffled, target=2).y.compute().tolist() == [5, 6]
    assert qd.read(rows.set_axis(["a", "a", ("b", 1)], axis=1)).feature_names == (
        ["a", "a.1", "('b', 1)"]
    )


@pytest.mark.parametrize("library", ["pandas", "Dask"])
def test_an_index_counts_only_when_it_is_named(library):
    rows = pd.DataFrame({"day": [1, 3], "x": [4, 2]})
    indexed = LIBRARIES[library](rows.set_index("day"))
    table = qd.read(indexed)
    assert table.feature_names == ["x"]
    assert "Left out the index 'day'" in table.notices[0]
    assert qd.read(indexed, target="day").y.compute().tolist() == [1, 3]
    assert qd.read(indexed, like=qd.read(rows)).X.compute().tolist() == [[-1, 1], [1, -1]]


def test_numbers_as_categories_read_as_a_file_would():
    rows = pd.DataFrame({"k": pd.Categorical([1, 3])})
    with pytest.warns(UserWarning, match=r"categorical=\['k'\]"):
        assert qd.QuantizedRFF(8).fit(rows).n_features_in_ == 1
    assert qd.read(rows, categorical="k").feature_names == ["k=1", "k=3"]


def test_a_table_does_not_follow_its_frame(monkeypatch):
    monkeypatch.setattr("qrff_dask.columns.inputs.CHUNK_BYTES", 2**13)
    values = np.arange(8192.0)
    table = qd.read(pd.DataFrame({"x": values}, copy=False))
    before = table.X.compute()
    values[:] = 0
    assert table.X.numblocks[0] == 8
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(table)).X, before)
    assert len(pickle.dumps(table.X)) < 2 * values.nbytes


def test_frames_and_files_are_pooled(tmp_path):
    (tmp_path / "a.csv").write_text("kind,x\nb,5\n")
    first = pd.DataFrame({"x": [1, None], "kind": ["a", None]})
    table = qd.read([first, tmp_path / "a.csv", pl.DataFrame({"x": [3], "kind": ["a"]})])
    assert contents_of(table).file_rows == [2, 1, 1]
    a, b = zlib.crc32(b"a"), zlib.crc32(b"b")
    rows = contents_of(row_range(table, 1, 4))
    cells = with_hashed_categories(rows.load_columns(()).compute(), rows.schema.columns)
    np.testing.assert_array_equal(cells, [[np.nan, np.nan], [5, b], [3, a]])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (pd.DataFrame({"x": [1.0]}), {"delimiter": ";"}, "delimiter applies to files"),
        (pd.DataFrame({"x": [1.0]}), {"target": "y"}, "frame has no column 'y'"),
        (pd.DataFrame({"x": []}), {}, "holds no rows"),
        (pd.DataFrame(index=[0]), {}, "holds no rows"),
        (pd.DataFrame({"x": [1, "two", 3]}), {}, r"row 1 \(from 0\), column 'x': 'two'"),
        (np.eye(2), {}, "Arrays need no reading"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(qd.InputError, match=message):
        qd.read(rows, **options)


def test_looking_at_frames(convert, frame):
    assert frame_types.is_frame(convert(frame))
    assert frame_types.column_names(convert(frame)) == list(frame)
    assert not frame_types.is_numeric(convert(frame))
    assert frame_types.is_numeric(convert(frame[["size", "rooms"]].dropna().astype(float)))
    assert not any(map(frame_types.is_frame, [np.eye(2), [[1]], frame.town, pl.Series([1]), None]))
    nullable = pl.DataFrame({"a": [1, None], "b": [True, False]})
    np.testing.assert_array_equal(frame_types.numeric_values(nullable), [[1, 1], [np.nan, 0]])


@pytest.mark.slow
def test_a_cluster_reads_frames(frame, cluster):
    large = pd.concat([frame] * 200, ignore_index=True)
    tables = [
        qd.read(rows, target="sold") for rows in (large, dd.from_pandas(large, npartitions=2))
    ]
    np.testing.assert_allclose(tables[0].X, tables[1].X, atol=1e-5)
    np.testing.assert_array_equal(tables[0].y.compute(scheduler="sync"), tables[1].y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "absent"), [("options", ["numpy"]), ("schema", ["pandas", "pyarrow", "dask"])]
)
def test_what_commands_need_first_imports_little(module, absent):
    code = f"import sys, qrff_dask.columns.{module}; sys.exit(bool(sys.modules.keys() & {absent}))"
    subprocess.run([sys.executable, "-c", code], check=True)
