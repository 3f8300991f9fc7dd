"""Skewed columns, small noisy tables, many tasks, learned maps and earlier checkpoints."""

import pickle
import shutil
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

import qrff_dask as qd
from qrff_dask.data.validation import validation_score
from qrff_dask.maps.feature_map import map_of
from qrff_dask.solvers import trainer
from qrff_dask.solvers.lbfgs import LBFGS
from qrff_dask.store.location import locate
from qrff_dask.store.read.summary import summarize

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"
SMALL = qd.QuantizedRFF(128, quantizer=qd.Phase(8))


def skewed_table(seed, rows):
    """Standardized heavy tails and rare categories, and a target with noise."""
    rng = np.random.default_rng(seed)
    amounts = rng.lognormal(sigma=1.2, size=(rows, 3))
    kinds = np.minimum(rng.zipf(2.2, rows), 12)
    X = np.c_[amounts, rng.standard_t(3, (rows, 2)), kinds[:, None] == np.arange(1, 13)]
    y = np.log1p(amounts[:, 0]) + np.tanh(X[:, 3]) + rng.normal(size=13)[kinds] / 2
    return (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-9), y + 0.4 * rng.normal(size=rows)


@pytest.mark.parametrize("gamma", ["scale", 0.003])
@pytest.mark.parametrize("rows", [500, 2000, 9000])
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_sgd_keeps_up_with_ridge_on_heavy_tails_and_rare_categories(seed, rows, gamma):
    X, y = skewed_table(seed, rows + 4000)
    encoder = qd.QuantizedRFF(256, quantizer=qd.Phase(8), gamma=gamma).fit(X[:rows])
    for ridge, sgd, target in [
        (qd.KernelRidge, qd.KernelSGDRegressor, y),
        (qd.KernelRidgeClassifier, qd.KernelSGDClassifier, y > np.median(y)),
    ]:
        exact, ours = (
            model.fit(X[:rows], target[:rows]).score(X[rows:], target[rows:])
            for model in (ridge(encoder=encoder), sgd(encoder=encoder, random_state=seed))
        )
        assert ours > exact - 0.03


@pytest.mark.parametrize("seed", range(3))
def test_steps_alone_are_stable_for_rows_that_the_sample_missed(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(30_000, 4))
    X[rng.choice(30_000, 6), rng.integers(4, size=6)] = 60
    y, encoder = np.tanh(X[:, 0]), qd.QuantizedRFF(256, quantizer=qd.Phase(8), gamma=0.001)
    model = qd.KernelSGDRegressor(encoder=encoder, max_epochs=5, tol=None, random_state=seed)
    assert np.abs(model.fit(X, y).predict(X) - y)[X.max(axis=1) == 60].max() < 4


@pytest.mark.parametrize("settings", [{}, {"alpha": "auto"}, {"validation_fraction": 0}])
@pytest.mark.parametrize("rows", [80, 6000])
def test_regression_on_noisy_rows_is_penalized_enough(rows, settings, rng):
    X = rng.normal(size=(rows + 2000, 6))
    y, encoder = X[:, 0] + 1.5 * rng.normal(size=len(X)), qd.QuantizedRFF(512)
    ridge, model = (
        qd.KernelRidge(encoder=encoder),
        qd.KernelSGDRegressor(encoder=encoder, **settings),
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        exact, ours = (m.fit(X[:rows], y[:rows]).score(X[rows:], y[rows:]) for m in (ridge, model))
    assert ours > exact - 0.03
    assert (model.alpha_ > 0) == ("alpha" in settings)


def test_no_penalty_and_no_tolerance_reach_least_squares(store, data):
    features, y = store.features().compute().astype(float), np.sin(3 * data[0][:, 0])
    ours = qd.KernelSGDRegressor(tol=None).fit(store, y).predict(store).compute()
    np.testing.assert_allclose(ours, Ridge(1e-9).fit(features, y).predict(features), atol=2e-3)


@pytest.mark.parametrize("settings", [{}, {"alpha": 1e-12}, {"alpha": 1e-12, "max_epochs": 5}])
def test_on_pure_noise_it_warns_and_does_no_worse_than_a_constant(settings, rng):
    X, y = rng.normal(size=(9000, 8)), rng.normal(size=9000)
    model = qd.KernelSGDRegressor(encoder=qd.QuantizedRFF(1024), **settings)
    with pytest.warns(ConvergenceWarning, match="no better than a constant"):
        model.fit(X[:5000], y[:5000])
    assert model.score(X[5000:], y[5000:]) > -0.02


def test_a_penalty_that_flattens_the_model_warns_with_nothing_held_out(data):
    with pytest.warns(ConvergenceWarning, match="no better than a constant"):
        qd.KernelSGDClassifier(encoder=SMALL, alpha=1e6, tol=None).fit(data[0][:300], data[1][:300])


@pytest.mark.parametrize("rows", [1500, 12_000])
def test_the_held_out_score_foretells_the_test_score(rows, rng):
    X = rng.normal(size=(rows + 5000, 2))
    y = 100 + 10 * np.sin(X[:, 0]) + 2 * rng.normal(size=len(X))
    for model in (qd.KernelSGDRegressor(encoder=SMALL), qd.KernelRidge(encoder=SMALL)):
        found = validation_score(model.fit(X[:rows], y[:rows]))
        assert found == ("rmse", pytest.approx(2, rel=0.1), pytest.approx(y.std(), rel=0.1))
    model = qd.KernelSGDClassifier(encoder=SMALL).fit(X[:rows], y[:rows] > 104)
    expected = model.score(X[rows:], y[rows:] > 104), np.mean(y <= 104)
    assert validation_score(model)[1:] == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("max_epochs", [3, 40])
def test_the_number_of_tasks_does_not_change_the_score(max_epochs, rng, tmp_path, monkeypatch):
    monkeypatch.setattr("qrff_dask.solvers.partitions._MIN_REPLICA_ROWS", 2**14)
    X = rng.normal(size=(80_000, 4))
    height = np.cos(X @ rng.normal(size=(4, 10)) / 2) @ rng.normal(size=10)
    y = np.digitize(height, np.quantile(height, [0.25, 0.5, 0.75]))
    store = qd.write_codes(X[:66_000], tmp_path / "s", encoder=clone(SMALL), y=y[:66_000])
    one, many = (
        qd.KernelSGDClassifier(n_jobs=count, max_epochs=max_epochs, buffer_rows=2048).fit(store)
        for count in (1, 128)
    )
    assert many.score(X[66_000:], y[66_000:]) > one.score(X[66_000:], y[66_000:]) - 0.005
    assert many.n_iter_ <= 2.5 * one.n_iter_


def test_minus_one_means_all_threads(rng):
    X = rng.normal(size=(13_000, 2))
    with dask.config.set(num_workers=3):
        every, three, two = (
            qd.KernelSGDRegressor(encoder=SMALL, n_jobs=count).fit(X, X[:, 0]).coef_
            for count in (-1, 3, 2)
        )
    assert np.array_equal(every, three)
    assert not np.array_equal(every, two)
    with pytest.raises(qd.InputError, match="n_jobs"):
        qd.KernelSGDRegressor(n_jobs=0).fit(X, X[:, 0])


@pytest.mark.slow
def test_the_client_gets_one_result_a_round_and_no_lazy_targets(
    cluster, rng, tmp_path, monkeypatch
):
    X = rng.normal(size=(60_000, 2))
    store = qd.write_codes(X, tmp_path / "s", encoder=qd.QuantizedRFF(16))
    y, weights = np.sin(X[:, 0]), 1 + rng.random(60_000)
    gathered, gather = [], cluster.gather
    monkeypatch.setattr(cluster, "gather", lambda f: gathered.append(r := gather(f)) or r)
    model = qd.KernelSGDRegressor(n_jobs=12, max_epochs=7)
    remote = model.fit(store, da.from_array(y, 7000), da.from_array(weights, 9000)).coef_
    assert {len(results) for results in gathered} == {1, 4}  # An epoch of SGD has four rounds.
    assert max(len(pickle.dumps(results)) for results in gathered) < y.nbytes / 4
    with dask.config.set(scheduler="threads"):
        assert np.array_equal(model.fit(store, y, weights).coef_, remote)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("settings", [{}, {"n_jobs": 3}, {"learning_rate": 300}, {"max_epochs": 8}])
def test_rounds_in_one_graph_give_what_waiting_for_each_does(settings, rng, monkeypatch):
    monkeypatch.setattr("qrff_dask.solvers.partitions._MIN_REPLICA_ROWS", 1000)
    monkeypatch.setattr("qrff_dask.solvers.trainer._WINDOW_ROWS", 5500)
    X, graphs, run = rng.normal(size=(9000, 2)), [], trainer.run_rounds
    monkeypatch.setattr(trainer, "run_rounds", lambda *a: graphs.append(len(a[3])) or run(*a))
    usual = {"encoder": SMALL, "buffer_rows": 256, "max_epochs": 2, "n_jobs": 1}
    together = qd.KernelSGDRegressor(**usual | settings).fit(X, np.sin(X[:, 0]))
    assert max(graphs) > 4
    monkeypatch.setattr(trainer, "_MAX_GRAPH_ROUNDS", 1)
    alone = qd.KernelSGDRegressor(**usual | settings).fit(X, np.sin(X[:, 0]))
    assert np.array_equal(together.coef_, alone.coef_)
    assert together.history_ == alone.history_


@pytest.mark.parametrize("killed_at", [2, 5, 10])
def test_a_fit_resumes_to_the_unbroken_result_in_every_phase(killed_at, rng, tmp_path, monkeypatch):
    monkeypatch.setattr("qrff_dask.solvers.checkpoint._WORK_PER_SAVE", 0)
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    X = rng.normal(size=(5000, 2))
    y, model = X[:, 0] * X[:, 1] > 0, qd.KernelSGDClassifier(encoder=SMALL, max_epochs=10, tol=None)

    def stop(event):
        if event.metrics.get("epoch") == killed_at and event.state == "running":
            raise KeyboardInterrupt

    expected = model.fit(X, y).coef_
    with pytest.raises(KeyboardInterrupt), qd.progress(stop):
        model.fit(X, y, checkpoint=tmp_path / "c")
    assert np.array_equal(model.fit(X, y, checkpoint=tmp_path / "c").coef_, expected)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [300, 3000])
@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize("kind", [qd.KernelSGDClassifier, qd.KernelSGDRegressor])
def test_a_checkpoint_brings_the_map_that_its_fit_learned(kind, as_frame, rows, rng, tmp_path):
    """With no seed, learning again would give another map, as another processor would."""
    X = rng.normal(size=(rows, 2))
    y = np.digitize(np.sin(2 * X[:, 0]) + X[:, 1], [-0.5, 0.5])
    if as_frame:
        X = pd.DataFrame(X, columns=["a", "b"]).assign(town=rng.choice(["Ulm", "Kiel", None], rows))

    def fit(y, components=16):
        model = kind(encoder=qd.LearnedRFF(components, random_state=None))
        return model.fit(X, y, checkpoint=tmp_path / "c")

    first, again = fit(y), fit(y)
    np.testing.assert_array_equal(again.coef_, first.coef_)
    np.testing.assert_array_equal(again.predict(X), first.predict(X))
    for read in (qd.load_model, lambda path: summarize(locate(path, None))):
        with pytest.raises(qd.StoreError, match="holds a 'checkpoint', which is not a model"):
            read(tmp_path / "c")
    for other in [(2 - y,), (y, 32)]:
        with pytest.raises(qd.StoreError, match="other data or settings"):
            fit(*other)


def test_a_checkpoint_of_release_1_is_taken_up_by_its_own_fit_only(tmp_path):
    store, path, events = qd.open_codes(FIXTURES / "table.zarr"), tmp_path / "c", []
    shutil.copytree(FIXTURES / "checkpoint.zarr", path)
    model = qd.KernelSGDClassifier(max_epochs=12, tol=None, alpha=1e-3)
    with pytest.raises(qd.StoreError, match="other data or settings"):
        model.fit(store[1:], checkpoint=path)
    with qd.progress(events.append):
        resumed = model.fit(store, checkpoint=path).history_
    assert events[-1].done == (12 - 5) * len(store)
    assert resumed[5]["training_loss"] < resumed[0]["training_loss"]
    fresh = model.fit(store).history_
    assert resumed[-1]["training_loss"] == pytest.approx(fresh[-1]["training_loss"], rel=0.02)


def test_a_model_of_release_1_trains_on():
    model, store = (
        qd.load_model(FIXTURES / "classifier.zarr"),
        qd.open_codes(FIXTURES / "table.zarr"),
    )
    epochs, score = model.n_iter_, model.score(store)
    assert model.partial_fit(store).score(store) > score - 0.05
    assert model.n_iter_ == epochs + 1


@pytest.fixture(scope="module")
def learned():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(7000, 6))
    y = np.sin(3 * X[:, 0]) + 0.5 * rng.normal(size=7000)
    return qd.LearnedRFF(64).fit(X[:3000], y[:3000]), X, y


@pytest.mark.slow
def test_with_a_learned_map_sgd_keeps_what_the_head_had_in_a_few_passes(learned):
    encoder, X, y = learned
    head = map_of(encoder).head.weights[0]
    model = qd.KernelSGDRegressor(encoder=encoder, predict_from="codes").fit(X[:3000], y[:3000])
    by_head = np.mean((encoder.transform(X[3000:]) @ head[:-1] + head[-1] - y[3000:]) ** 2)
    assert np.mean((model.predict(X[3000:]) - y[3000:]) ** 2) < 1.02 * by_head
    assert model.n_iter_ <= 5
    other = 1000 + np.sin(3 * X[:, 0]) ** 2  # The map need not keep more of X than y showed.
    assert model.fit(X[:3000], other[:3000]).score(X[3000:], other[3000:]) > 0.8


@pytest.mark.slow
def test_with_a_learned_map_ridge_takes_the_best_penalty_for_the_unseen_rows(learned):
    encoder, X, y = learned
    X, y, held = X[:3000], y[:3000], map_of(encoder).validation.contains(np.arange(3000))
    model, features = (
        qd.KernelRidge(encoder=encoder, predict_from="codes").fit(X, y),
        encoder.transform(X),
    )

    def error(alpha):
        fitted = Ridge(alpha).fit(features[~held].astype(float), y[~held])
        return np.sqrt(np.mean((fitted.predict(features[held]) - y[held]) ** 2))

    assert error(model.alpha_) < 1.001 * min(map(error, np.geomspace(1e-3, 1e3, 30)))
    assert validation_score(model).score == pytest.approx(error(model.alpha_), rel=1e-3)
    with pytest.raises(qd.InputError, match="nothing to tune"):
        qd.tune(X, y, encoder=qd.LearnedRFF())


def test_the_solver_finds_a_quadratic_s_minimum_while_the_penalty_changes(rng):
    A, b = rng.normal(size=(40, 9)), rng.normal(size=40)
    solver = LBFGS(np.zeros((1, 9)), p=8)
    for alpha in [100.0] * 5 + [2.0] * 25:
        trial = solver.propose(alpha, np.copy)
        residuals = A @ trial[0] - b
        solver.observe(trial, residuals @ residuals / 2, residuals[None] @ A, alpha)
    exact = np.linalg.solve(A.T @ A + np.diag([2.0] * 8 + [0]), A.T @ b)
    np.testing.assert_allclose(solver.weights[0], exact, atol=1e-5)


@pytest.mark.parametrize("rows", [1500, 6000])
def test_huber_is_not_blinded_by_a_few_wild_targets(rows, rng):
    X = rng.normal(size=(rows, 3))
    y = np.sin(X[:, 0])
    wild = np.where(np.arange(rows) % 200 == 0, 1e7, y)
    assert qd.KernelSGDRegressor("huber", encoder=SMALL).fit(X, wild).score(X, y) > 0.97
