"""A map that takes typed columns gets them from every kind of input, in every use.

The map is made by hand. The reference is the same coder on a matrix that the test fills itself.
"""

import dataclasses
import json
import pickle
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from click.testing import CliRunner

import qrff_dask as qd
from qrff_dask.cli.main import main
from qrff_dask.columns.schema import FeatureView
from qrff_dask.data.dataset import Layout, take_data
from qrff_dask.encoders.choice import encoder_for
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.feature_map import FeatureMap, layout_state, map_of
from qrff_dask.maps.projections import DenseProjection
from qrff_dask.maps.quantizers.public import quantizer_state, scheme_of
from qrff_dask.maps.saving import coder_state
from qrff_dask.native.levels import Levels
from qrff_dask.native.warps import Warps
from tests.columns.test_wide_columns import fnv
from tests.conftest import files_of

N = 2400
_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "note": [f"note {number}" for number in range(N)],
        "user": [f"u{number}" for number in _rng.permutation(N) // 2],
        "x": np.where(_rng.random(N) < 0.1, np.nan, _rng.normal(size=N).round(3)),
        "town": _rng.choice(["Bonn", "Kiel", "Ulm"], N),
        "shop": _rng.integers(100, 105, N),
    }
)
Y = FRAME.x.fillna(3).to_numpy()
TOWNS = FRAME.town.map({"Bonn": 0, "Kiel": 1, "Ulm": 2})
MATRIX = np.c_[FRAME.x, TOWNS, FRAME.shop, list(map(fnv, FRAME.user))]


def encoder_by_hand(matrix, layout):
    """Return an encoder that warps the first column, and looks the others up by value."""
    rng, quantizer, count = np.random.default_rng(1), qd.Phase(), matrix.shape[1]

    def normal(*shape):
        return rng.normal(size=shape).astype(np.float32)

    keys = [np.r_[0, np.unique(column)] for column in matrix.T[1:]]
    starts, first = np.cumsum([0, *map(len, keys)]), np.zeros(1, np.int64)
    levels = Levels(
        columns=np.arange(1, count),
        pairs=np.zeros((0, 4), np.int64),
        starts=starts,
        keys=np.concatenate(keys),
        values=normal(starts[-1], 1, 8),
        channels=np.zeros((count - 1, 1), np.int64),
    )
    knots = np.array([0, 2]), np.array([-5.0, 5.0]), normal(2, 8)
    warps = Warps(count, 8, first, first, *knots, gaps=normal(1, 8), levels=levels)
    projection = DenseProjection(normal(8, 16) / 20, normal(16))
    coder = Coder(warps, projection, scheme_of(quantizer), 32, quantizer.gain, 0)
    state = {
        "kind": "learned",
        "settings": {"n_components": 32, "quantizer": quantizer_state(quantizer), "task": None},
        "gamma": None,
        "projection": "learned",
        "held_out": 0.0,
        "importances": {},
        "column_importances": np.zeros(count),
    }
    return encoder_for(FeatureMap.from_state(state | coder_state(coder) | layout_state(layout)))


def typed_encoder(table, wide, matrix):
    data = take_data(table)
    data = data.with_schema(data.schema.keeping_wide(wide))
    return encoder_by_hand(matrix, dataclasses.replace(data.layout, typed=True))


@pytest.fixture(scope="module")
def table():
    return qd.read(FRAME.assign(y=Y), target="y")


@pytest.fixture(scope="module")
def typed(table):
    return typed_encoder(table, ["user"], MATRIX)


@pytest.fixture(scope="module")
def plain():
    return encoder_by_hand(MATRIX, Layout(4))


@pytest.fixture
def _never_one_hot(monkeypatch):
    monkeypatch.setattr(FeatureView, "__call__", lambda *_: pytest.fail("X was computed"))
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield


def forms_of(frame, like, folder):
    frame.to_csv(folder / "rows.csv", index=False)
    frame.to_parquet(folder / "rows.parquet")
    files = [qd.read(folder / name, like=like) for name in ("rows.csv", "rows.parquet")]
    return [frame, pl.from_pandas(frame), dd.from_pandas(frame, npartitions=3), *files]


@pytest.mark.usefixtures("_never_one_hot")
class TestEveryUse:
    def test_encoding(self, table, typed, plain, tmp_path):
        for rows in table, *forms_of(FRAME.drop(columns="note"), typed, tmp_path):
            for method in "encode", "transform", "rff":
                found = np.asarray(getattr(typed, method)(rows))
                np.testing.assert_allclose(found, getattr(plain, method)(MATRIX), atol=1e-5)
        assert typed.n_features_in_ == len(table.feature_names) == 5

    @pytest.mark.parametrize("kind", [qd.KernelRidge, qd.KernelSGDRegressor])
    def test_models(self, kind, table, typed, plain, tmp_path):
        reference = kind(encoder=plain).fit(MATRIX, Y)
        wanted, model = reference.predict(MATRIX), kind(encoder=typed).fit(table)
        model.save(tmp_path / "model")
        for same in model, qd.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
            for rows in FRAME[:1], FRAME[:50], FRAME:
                np.testing.assert_allclose(same.predict(rows), wanted[: len(rows)], atol=1e-4)
        for rows in table, *forms_of(FRAME.assign(y=Y), model, tmp_path):
            assert model.score(rows) == pytest.approx(reference.score(MATRIX, Y), abs=1e-4)

    def test_components(self, table, typed, plain):
        found = qd.KernelPCA(2, encoder=typed).fit(table).transform(FRAME)
        wanted = qd.KernelPCA(2, encoder=plain).fit(MATRIX).transform(MATRIX)
        np.testing.assert_allclose(found, wanted, atol=1e-4)

    @pytest.mark.usefixtures("small_shards")
    def test_stores(self, table, typed, plain, tmp_path):
        path = tmp_path / "codes.zarr"
        qd.write_codes(table, path, encoder=typed)
        whole = files_of(path)
        (path / "codes/c/1/0").unlink()
        store = qd.write_codes(FRAME, path, y=Y, encoder=typed)
        assert files_of(path)["codes/c/1/0"] == whole["codes/c/1/0"]
        with pytest.raises(qd.StoreError, match="differ"):
            qd.write_codes(FRAME.assign(user="u1"), path, y=Y, encoder=typed)
        features = plain.transform(np.r_[MATRIX, MATRIX[:9]])
        np.testing.assert_array_equal(store.append(FRAME[:9], Y[:9]).features(), features)
        exact = qd.gram(qd.write_codes(MATRIX, tmp_path / "plain", encoder=plain)[:5], MATRIX[:7])
        np.testing.assert_allclose(qd.gram(store[:5], FRAME[:7]), exact, atol=1e-5)
        assert json.loads(whole["zarr.json"])["attributes"]["format_version"] == 3

    def test_statistics(self, table, typed, plain, tmp_path):
        a, b = FRAME[:1500], FRAME[1500:]
        wanted = qd.mmd_test(MATRIX[:1500], MATRIX[1500:], encoder=plain)
        qd.Reference(qd.read(a, like=table), encoder=typed).save(tmp_path / "reference")
        for first, encoder in (a, typed), (qd.load_model(tmp_path / "reference"), None):
            assert qd.mmd(first, b, encoder=encoder) == pytest.approx(wanted.statistic)
            found = qd.mmd_test(first, b, encoder=encoder, by_column=True)
            assert found.statistic == pytest.approx(wanted.statistic)
            assert set(found.column_pvalues) == {"x", "town", "shop"}
        np.testing.assert_allclose(found.witness(b), wanted.witness(MATRIX[1500:]), atol=1e-6)
        errors = (qd.diagnose(X, encoder=e).rms_error for X, e in ((table, typed), (MATRIX, plain)))
        assert next(errors) == pytest.approx(next(errors))
        assert qd.plan(table, encoder=typed).store_bytes == N * typed.bytes_per_row_

    def test_only_wide_columns(self, tmp_path):
        frame = FRAME[["user"]].assign(item=FRAME.user[::-1].to_numpy())
        matrix = np.c_[MATRIX[:, 3], MATRIX[::-1, 3]]
        table = qd.read(frame.assign(y=Y), target="y")
        typed, plain = (
            typed_encoder(table, ["user", "item"], matrix),
            encoder_by_hand(matrix, Layout(2)),
        )
        qd.KernelRidge(encoder=typed).fit(table).save(tmp_path / "model")
        model = qd.load_model(tmp_path / "model")
        wanted = qd.KernelRidge(encoder=plain).fit(matrix, Y).predict(matrix)
        for rows in table, *forms_of(frame, model, tmp_path):
            np.testing.assert_allclose(np.asarray(model.predict(rows)), wanted, atol=1e-4)
        assert qd.mmd(qd.Reference(frame, encoder=typed), frame) == pytest.approx(0, abs=1e-9)
        with pytest.raises(qd.InputError, match="by_column=False"):
            qd.mmd_test(frame, frame, encoder=typed, by_column=True)


def test_a_column_that_the_map_uses_must_be_there(typed, tmp_path):
    FRAME.drop(columns="user").to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(qd.InputError, match="lacks 'user'"):
        qd.read(tmp_path / "rows.csv", like=typed)


def test_gaps_and_infinities_reach_only_a_learned_map(typed, plain, tmp_path):
    ends = np.resize([np.inf, -np.inf, np.nan, *range(50)], N)
    matrix = np.c_[ends, MATRIX[:, 1:]]
    wanted = plain.encode(np.c_[ends.clip(-5, 5), MATRIX[:, 1:]])
    numbers = forms_of(pd.DataFrame(matrix, columns=list("abcd")), plain, tmp_path)
    for rows in matrix, scipy.sparse.csr_array(matrix), da.from_array(matrix, 500), *numbers:
        np.testing.assert_array_equal(np.asarray(plain.encode(rows)), wanted)
    with pytest.raises(qd.InputError, match="'inf' is not a finite"):
        qd.read(tmp_path / "rows.csv", like=qd.QuantizedRFF(8).fit(np.eye(4)))
    frame = FRAME.assign(x=ends)
    for rows in forms_of(frame, typed, tmp_path):
        np.testing.assert_array_equal(np.asarray(typed.encode(rows)), wanted)
    fixed = qd.QuantizedRFF(8).fit(qd.read(FRAME))
    for rows in frame, dd.from_pandas(frame, npartitions=2), qd.read(frame, like=qd.read(FRAME)):
        with pytest.raises(qd.InputError, match="'inf' is not a finite"):
            np.asarray(fixed.encode(rows))


def test_X_is_turned_back_with_a_warning_about_what_it_has_lost(table, typed, plain):
    wanted = plain.transform(np.c_[FRAME.x.fillna(FRAME.x.mean()), MATRIX[:, 1:3], [np.nan] * N])
    X, replaced = table.X.compute(), qd.read(FRAME, like=table)
    replaced.X = replaced.X.persist()
    uncounted = table.X[da.ones(N, dtype=bool)]
    for rows in table.X, X, scipy.sparse.csr_array(X), uncounted, replaced:
        with pytest.warns(UserWarning, match="columns 'user'; which numbers are missing;.*'shop'"):
            found = np.asarray(typed.transform(rows))
        assert np.mean(found != wanted) < 1e-3


def test_a_later_format_is_refused(typed, tmp_path, monkeypatch):
    assert map_of(typed).format_version == 3
    monkeypatch.setattr(FeatureMap, "format_version", 4)
    with pytest.raises(qd.StoreError, match="format version 4"):
        qd.write_codes(FRAME, tmp_path / "codes.zarr", encoder=typed)


def test_commands_report_only_what_is_true_of_the_encoder(table, typed, tmp_path, monkeypatch):
    def notices(line):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return {words for words in ("too varied", "Filled in") if words in result.stderr}

    monkeypatch.chdir(tmp_path)
    FRAME.assign(y=Y).to_csv("rows.csv", index=False)
    model = qd.KernelRidge(encoder=typed).fit(table)
    model.save("typed")
    assert notices("predict typed rows.csv -o out.csv --keep note") == set()
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, model.predict(FRAME), atol=1e-6)
    fixed = "train rows.csv --target y --components 8 --solver ridge -o fixed"
    assert notices(fixed) == {"too varied", "Filled in"}
    assert notices("evaluate fixed rows.csv") == {"Filled in"}
    refused = CliRunner().invoke(main, f"{fixed} --effort 2".split())
    assert "--effort does not apply: it is for --learn" in refused.stderr


@pytest.mark.slow
def test_workers_parse_the_typed_columns(table, typed, plain, cluster):
    for rows in table, dd.from_pandas(FRAME, npartitions=3):
        np.testing.assert_array_equal(typed.encode(rows).compute(), plain.encode(MATRIX))
