"""One table, as a file and as each kind of frame, gives each consumer the same result."""

import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import SGDClassifier

import qrff_dask as qd

FRAMES = {
    "pandas": lambda rows: rows,
    "polars": pl.from_pandas,
    "lazy polars": lambda rows: pl.from_pandas(rows).lazy(),
    "arrow": pa.Table.from_pandas,
    "dask": lambda rows: dd.from_pandas(rows, npartitions=3),
}
IN_MEMORY = ["pandas", "polars", "arrow"]


def made_up(seed, n):
    """Numbers far from standard, one of them skewed and with gaps; text; dates; a target."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "pay": np.where(rng.random(n) < 0.05, np.nan, rng.lognormal(8, 1, n).round(2)),
            "town": rng.choice(["Bonn", "Kiel", "Ulm"], n, p=[0.6, 0.35, 0.05]),
            "since": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        }
    )
    return rows.assign(y=np.where((rows.age > 45) ^ (rows.town == "Kiel"), "yes", "no"))


TRAIN, LATER = made_up(0, 400), made_up(1, 300)


def encoder():
    return qd.QuantizedRFF(64, quantizer=qd.Phase(8))


def ridge(**options):
    return qd.KernelRidgeClassifier(**{"encoder": encoder()} | options)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    TRAIN.to_csv(folder / "train.csv", index=False)
    LATER.to_csv(folder / "later.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def table(files):
    return qd.read(files / "train.csv", target="y")


@pytest.fixture(scope="module", params=["fixed", pytest.param("learned", marks=pytest.mark.slow)])
def fitted(request, files, table):
    """What was made from the training file, saved and opened again."""
    kind, model = request.param, files / f"{request.param} model"
    store = qd.write_codes(
        table, files / kind, encoder=encoder() if kind == "fixed" else qd.LearnedRFF(32)
    )
    qd.KernelRidgeClassifier().fit(store).save(model)
    return {"store": qd.open_codes(store.path), "model": qd.load_model(model)}


def appended(rows, table, encoder, path):
    store = qd.write_codes(table, path, encoder=encoder).append(rows)
    return np.c_[store.features(), store.targets() == "yes"]


def written_alike(rows, store, path):
    made = qd.write_codes(rows, path, encoder=store.encoder)
    return np.c_[made.features(), made.targets() == "yes"]


def trained_on(rows, store):
    sgd = qd.KernelSGDClassifier(encoder=store.encoder)
    return sgd.partial_fit(rows, classes=["no", "yes"]).coef_


LATER_USES = {
    "predict": lambda rows, model, **_: model.decision_function(rows),
    "score": lambda rows, model, **_: model.score(rows),
    "weighted score": lambda rows, model, **_: model.score(rows, LATER.y, LATER.age),
    "transform": lambda rows, store, **_: store.encoder.transform(rows),
    "append": lambda rows, table, store, path, **_: appended(rows, table, store.encoder, path),
    "write_codes": lambda rows, store, path, **_: written_alike(rows, store, path),
    "refit": lambda rows, store, **_: ridge(encoder=store.encoder).fit(rows).coef_,
    "partial_fit": lambda rows, store, **_: trained_on(rows, store),
    "mmd with a store": lambda rows, store, **_: qd.mmd(store, rows),
    "mmd with a table": lambda rows, table, **_: qd.mmd(rows, table),
    "reference": lambda rows, store, **_: qd.mmd_test(qd.Reference(store), rows).statistic,
    "by column": lambda rows, table, **_: list(
        qd.mmd_test(table, rows, by_column=True, n_permutations=99).column_pvalues.values()
    ),
    "gram": lambda rows, store, **_: qd.gram(rows, store),
    "gram_product": lambda rows, store, **_: qd.gram_product(rows, np.ones(len(store)), store),
}

FIRST_USES = {
    "encoder": lambda X, y, _: encoder().fit(X).transform(X),
    "ridge": lambda X, y, _: ridge().fit(X, y).decision_function(LATER),
    "sgd": lambda X, y, _: qd.KernelSGDClassifier(encoder=encoder(), max_epochs=2).fit(X, y).coef_,
    "pca": lambda X, y, _: abs(qd.KernelPCA(2, encoder=encoder()).fit(X).transform(LATER)),
    "incremental": lambda X, y, _: (
        qd.Incremental(SGDClassifier(), encoder=encoder(), epochs=1).fit(X, y).estimator_.coef_
    ),
    "write_codes": lambda X, y, path: qd.write_codes(X, path, encoder=encoder(), y=y).features(),
    "learned": lambda X, y, _: qd.LearnedRFF(32).fit(X, y).transform(LATER),
    "learned store": lambda X, y, path: qd.write_codes(
        X, path, encoder=qd.LearnedRFF(32), y=y
    ).features(),
    "learned sgd": lambda X, y, _: (
        qd.KernelSGDClassifier(encoder=qd.LearnedRFF(32), max_epochs=2)
        .fit(X, y)
        .decision_function(LATER)
    ),
    "plan": lambda X, y, _: qd.plan(X, encoder=encoder()).columns,
}


def assert_same(got, expected):
    np.testing.assert_allclose(np.asarray(got), np.asarray(expected), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("use", LATER_USES)
def test_what_was_fitted_on_a_file_takes_any_frame(use, files, table, fitted, tmp_path):
    def result(rows, name):
        return LATER_USES[use](rows, **fitted, table=table, path=tmp_path / name)

    expected = np.asarray(result(qd.read(files / "later.csv", like=table), "file"))
    muddled = LATER.assign(note="extra")[["y", "since", "note", "town", "pay", "age"]]
    for kind, frame in FRAMES.items():
        assert_same(result(frame(muddled), kind), expected)


@pytest.mark.slow
@pytest.mark.parametrize("use", FIRST_USES)
def test_any_frame_is_fitted_as_its_file_is(use, table, tmp_path):
    expected = np.asarray(FIRST_USES[use](table, None, tmp_path / "file"))
    for kind, frame in FRAMES.items():
        X, y = frame(TRAIN.drop(columns="y")), frame(TRAIN[["y"]])
        y = y.collect()["y"] if kind == "lazy polars" else y["y"]
        assert_same(FIRST_USES[use](X, y, tmp_path / kind), expected)
    read = qd.read(FRAMES["dask"](TRAIN), target="y")
    assert_same(FIRST_USES[use](read, None, tmp_path / "read"), expected)


@pytest.mark.slow
def test_components_are_found_at_the_width_that_learning_came_to():
    X = np.random.default_rng(0).normal(size=(3000, 3))
    model = qd.KernelPCA(3, encoder=qd.LearnedRFF()).fit(X, np.sin(3 * X[:, 0]))
    assert model.components_.shape == (3, 512)
    expected = PCA(3, svd_solver="full").fit(model.encoder_.transform(X)).explained_variance_ratio_
    np.testing.assert_allclose(model.explained_variance_ratio_, expected, rtol=1e-3)
    with pytest.raises(qd.InputError, match=r"n_components.*512"):
        model.set_params(n_components=600).fit(X, np.sin(3 * X[:, 0]))


def test_a_reference_keeps_the_rows_that_have_no_target(fitted):
    rows = LATER.assign(y=LATER.y.where(LATER.age < 45))
    reference = qd.Reference(rows, encoder=fitted["store"].encoder)
    assert len(reference) == len(LATER)
    assert qd.mmd(reference, LATER) == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_a_loaded_model_learns_anew_when_it_is_fitted_again(tmp_path):
    X = np.random.default_rng(0).normal(size=(3000, 3))
    model = qd.KernelRidge(encoder=qd.LearnedRFF(32)).fit(X, np.sin(3 * X[:, 0]))
    model.save(tmp_path / "model")
    loaded = qd.load_model(tmp_path / "model").fit(X, X[:, 2] ** 2)
    assert np.array_equal(loaded.coef_, model.fit(X, X[:, 2] ** 2).coef_)


@pytest.mark.slow
def test_learning_from_a_first_batch_gets_a_warning(table):
    model = qd.KernelSGDClassifier(encoder=qd.LearnedRFF(32))
    with pytest.warns(UserWarning, match="first batch alone"):
        model.partial_fit(table, classes=["no", "yes"])
    with warnings.catch_warnings(action="error"):
        model.partial_fit(table)


def test_a_test_learns_no_encoder_from_a_tables_targets(table):
    for call in (qd.Reference, lambda rows, encoder: qd.mmd(rows, rows, encoder=encoder)):
        with pytest.raises(qd.InputError, match=r"takes no targets.*one that is fitted"):
            call(table, encoder=qd.LearnedRFF())


def test_a_range_of_a_store_has_its_own_encoder(table, fitted):
    store = qd.open_codes(fitted["store"].path)
    store[:10].encoder.fit(np.eye(30), np.arange(30.0) / 7)
    assert_same(store.encoder.transform(table), store.features())
    with pytest.raises(qd.InputError, match="raw rows here, got a CodeStore"):
        encoder().fit(store)


def test_a_handle_on_a_replaced_store_says_so(data, tmp_path):
    X = data[0][:100]
    old = qd.write_codes(X, tmp_path / "s", encoder=encoder())
    same = qd.write_codes(X + 1, old.path, encoder=old.encoder, overwrite=True)
    qd.write_codes(X[:50], old.path, encoder=encoder(), overwrite=True)
    for stale in (old, same):
        with pytest.raises(qd.StoreError, match="replaced since it was opened"):
            stale.features().compute()


@pytest.mark.slow
def test_a_cluster_takes_frames_as_threads_do(table, cluster):
    with dask.config.set(scheduler="threads"):
        on_file = ridge().fit(table)
        expected = on_file.decision_function(LATER), on_file.score(LATER)
    shuffled = FRAMES["dask"](TRAIN).shuffle("age")
    model = ridge().fit(shuffled.drop(columns="y"), shuffled.y)
    np.testing.assert_allclose(model.decision_function(LATER), expected[0], atol=0.05)
    assert on_file.score(FRAMES["dask"](LATER).sort_values("age")) == expected[1] > 0.85


@pytest.mark.parametrize("kind", IN_MEMORY)
def test_frames_in_memory_give_arrays_in_memory(kind, fitted):
    model = fitted["model"]
    whole = model.decision_function(FRAMES[kind](LATER))
    assert isinstance(whole, np.ndarray)
    assert_same(model.decision_function(FRAMES[kind](LATER[:1])), whole[:1])
    with pytest.raises(qd.InputError, match="'town'"):
        model.predict(FRAMES[kind](LATER.drop(columns="town")))
    with pytest.raises(qd.InputError, match="requires y"):
        model.score(FRAMES[kind](LATER.drop(columns="y")))


@pytest.mark.slow
def test_two_frames_are_compared_under_one_schema():
    a, b = TRAIN.drop(columns="y"), LATER.drop(columns="y")
    b = b.assign(town=b.town.replace("Kiel", "Jena"))
    assert qd.mmd(a, pl.from_pandas(b[b.columns[::-1]])) == pytest.approx(qd.mmd(b, a), rel=1e-3)
    assert qd.mmd_test(a, b).pvalue < 0.01 < qd.mmd_test(a, LATER.drop(columns="y")).pvalue


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_of_numbers_is_a_matrix_with_names(kind):
    numbers = TRAIN[["age", "pay"]].fillna(0).assign(old=TRAIN.age > 60)
    frame, matrix = FRAMES[kind], numbers.to_numpy(float)
    fitted = encoder().fit(frame(numbers))
    np.testing.assert_array_equal(
        fitted.encode(frame(numbers)), encoder().fit(matrix).encode(matrix)
    )
    assert list(fitted.feature_names_in_) == ["age", "pay", "old"]
    with pytest.raises(qd.InputError, match="column 0 is 'pay' instead of 'age'"):
        fitted.encode(frame(numbers[["pay", "age", "old"]]))
    with pytest.raises(qd.InputError, match="must hold numbers"):
        fitted.encode(frame(numbers.assign(old="x")))
    with pytest.raises(qd.InputError, match=r"NaN at row \d+, column 1.*qd\.read\(frame\)"):
        encoder().fit(frame(TRAIN[["age", "pay"]]))


@pytest.mark.parametrize("columns", [["age", "pay"], ["pay"]])
def test_rows_in_the_wrong_units_get_a_warning(columns):
    raw = TRAIN[columns].fillna(3000)
    table = qd.read(raw)
    fitted, scaled = encoder().fit(table), table.X.compute()
    for wrong in (raw.to_numpy(), raw.to_numpy()[:1], da.from_array(raw.to_numpy(), 100)):
        with pytest.warns(UserWarning, match="raw units.*Pass a frame"):
            np.asarray(fitted.encode(wrong))
    if "age" in columns:
        with pytest.warns(UserWarning, match="standardized already"):
            fitted.encode(pd.DataFrame(scaled, columns=columns))


def test_a_tables_own_numbers_get_no_warning(table, fitted):
    model, X = fitted["model"], table.X.compute()
    expected = model.predict(table).compute()
    if model.encoder_.projection_ == "learned":  # It knows the gaps, which X has filled.
        with pytest.warns(UserWarning, match="what a table's X has lost") as caught:
            assert np.mean(model.predict(X) == expected) > 0.9
        assert len(caught) == 1
        return
    with warnings.catch_warnings(action="error"):
        for same in (table.X, X, pd.DataFrame(X), pd.DataFrame(X, columns=table.feature_names)):
            np.testing.assert_array_equal(model.predict(same), expected)
        for row in X[np.argsort(X[:, 1])[-5:]]:
            model.predict(row[None])
    with pytest.raises(qd.InputError, match="fitted on a table: pass a frame"):
        model.predict(np.ones((3, 4)))


@pytest.mark.parametrize("kind", ["bytes", "intervals"])
def test_unusual_labels_are_saved_with_a_model_and_refused_by_a_store(kind, data, tmp_path):
    X = data[0][:300]
    y = np.where(X[:, 0] > 0, b"\xfcber", b"under") if kind == "bytes" else pd.cut(X[:, 0], 3)
    model = ridge().fit(X, y)
    model.save(tmp_path / "model")
    loaded = qd.load_model(tmp_path / "model")
    assert loaded.predict(X).tolist() == model.predict(X).tolist()
    assert loaded.score(X, y) > 0.8
    for labels in (y, np.asarray(y, object)):
        with pytest.raises(qd.InputError, match="y must hold numbers or text"):
            qd.write_codes(X, tmp_path / "codes", y=labels)
    assert not (tmp_path / "codes").exists()
