import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, r2_score, recall_score
from sklearn.model_selection import train_test_split

import qrff_dask as qd
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.solvers.partitions import Buffer, PartitionPlan, partitioned


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["log_loss", "hinge", "squared_hinge"])
def test_defaults_classify_digits_as_well_as_an_svm(loss):
    X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=1)
    model = qd.KernelSGDClassifier(loss, encoder=qd.QuantizedRFF(1024)).fit(X, y)
    assert model.score(X_test, y_test) > 0.975
    assert hasattr(model, "predict_proba") == (loss == "log_loss")


def test_it_reaches_the_optimum_that_exact_solvers_find(store, data):
    Z, (X, y), alpha = store.features().compute().astype(float), data, 1e-3
    ours = qd.KernelSGDClassifier(alpha=alpha, tol=None).fit(store)
    theirs = LogisticRegression(C=1 / (alpha * 2000), tol=1e-8, max_iter=500).fit(Z, y)
    np.testing.assert_allclose(ours.predict_proba(store), theirs.predict_proba(Z), atol=0.05)
    assert log_loss(y, ours.predict_proba(store)) == pytest.approx(
        log_loss(y, theirs.predict_proba(Z)), rel=0.01
    )
    ours = qd.KernelSGDRegressor(alpha=alpha, tol=None).fit(store, X[:, 0])
    assert r2_score(Ridge(alpha * 2000).fit(Z, X[:, 0]).predict(Z), ours.predict(store)) > 0.9998


def test_the_automatic_penalty_answers_noisy_labels(data, rng):
    X, y = data[0], data[0][:, 0] > 0
    noisy, fresh = y ^ (rng.random(2000) < 0.25), rng.normal(size=(4000, 4))
    encoder = qd.QuantizedRFF(512, gamma=1.0)
    auto, none = (
        qd.KernelSGDClassifier(encoder=encoder, alpha=alpha, tol=None).fit(X, noisy)
        for alpha in ("auto", 0.0)
    )
    assert auto.alpha_ > none.alpha_ == 0
    assert auto.score(fresh, fresh[:, 0] > 0) > none.score(fresh, fresh[:, 0] > 0) + 0.02


def test_noise_stops_it_early(store, rng):
    with pytest.warns(UserWarning, match="no better than a constant"):
        model = qd.KernelSGDRegressor().fit(store, rng.normal(size=2000))
    assert model.n_iter_ < 12
    assert "held_out_loss" in model.history_[0]


@pytest.mark.parametrize("loss", ["squared_error", "huber"])
def test_several_targets_of_any_scale(loss, store, data):
    Y = np.sin(data[0][:, :3]) * [1e-12, 1e20, 1] + [0, 0, 1e9]
    predicted = qd.KernelSGDRegressor(loss).fit(store, Y).predict(data[0])
    assert r2_score(Y, predicted, multioutput="raw_values").min() > 0.95


def test_huber_ignores_outliers(store, data):
    y = np.sin(data[0][:, 0])
    wild = y + 1000 * (np.arange(2000) % 50 == 0)
    assert qd.KernelSGDRegressor("huber").fit(store, wild).score(data[0], y) > 0.9


def test_weights(store, data):
    X = data[0]
    rare = X[:, 0] + X[:, 1] ** 2 * np.sign(np.sin(1e3 * X[:, 2])) > 2.5
    recalls = [
        recall_score(rare, qd.KernelSGDClassifier(class_weight=w).fit(store, rare).predict(X))
        for w in (None, "balanced")
    ]
    assert recalls[1] > recalls[0] + 0.3
    kept = np.arange(2000) % 2
    model = qd.KernelSGDRegressor().fit(store, np.where(kept, 1, -1) * X[:, 0], 1e6 * kept)
    assert model.score(X, X[:, 0]) > 0.9


def test_divergence_is_caught(store, data):
    y = np.sin(data[0][:, 0])
    assert qd.KernelSGDRegressor(learning_rate=1000).fit(store, y).score(data[0], y) > 0.9
    with pytest.raises(qd.QrffError, match="diverges"):
        qd.KernelSGDRegressor(learning_rate=1e12).fit(store, y)


@pytest.fixture
def many(rng):
    X = rng.normal(size=(45_000, 3))
    return X, np.digitize(np.sin(2 * X[:, 0]) + X[:, 1], [-1, -0.3, 0.3, 1])


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_sorted_rows_score_like_shuffled_ones(n_jobs, many, tmp_path):
    (X, y), scores = many, []
    for name, order in [("shuffled", np.arange(40_000)), ("sorted", np.argsort(y[:40_000]))]:
        store = qd.write_codes(X[order], tmp_path / name, encoder=qd.QuantizedRFF(128), y=y[order])
        model = qd.KernelSGDClassifier(buffer_rows=2048, max_epochs=5, n_jobs=n_jobs).fit(store)
        scores.append(model.score(X[40_000:], y[40_000:]))
    assert scores[0] > 0.85
    assert scores[1] > scores[0] - 0.005


@pytest.mark.parametrize(("tasks", "buffer_rows"), [(3, 2048), (16, 9000)])
@pytest.mark.parametrize("way", ["memory", "kept", "streamed", "streamed beside y"])
def test_an_epoch_draws_every_row_once_in_bounded_mixed_buffers(
    way, tasks, buffer_rows, many, tmp_path, monkeypatch
):
    X, y = many[0], np.arange(45_000)
    store = qd.write_codes(X, tmp_path / "s", encoder=qd.QuantizedRFF(8), y=y)[100:]
    if "streamed" in way:
        monkeypatch.setattr("qrff_dask.solvers.partitions._MAX_CACHED_BLOCKS", 0)
    rows, given = X[100:] if way == "memory" else store, way in ("memory", "streamed beside y")
    found = []
    model = qd.KernelSGDRegressor(encoder=store.encoder)
    model._fit(rows, y[100:] if given else None, None, fit_head=found.append)
    (data,) = found
    plan, graph = PartitionPlan.for_data(data, tasks, buffer_rows), Graph()
    with partitioned(data, plan) as partitions, Stage("test", None) as stage:
        drawn = [partitions.buffer(graph, draw, 5)[0] for draw in range(plan.draws)]
        buffers = graph.compute([graph.add(Buffer.copy, each) for each in drawn], stage)
    assert np.array_equal(np.sort(np.concatenate([b.y for b in buffers])), y[100:])
    assert all(len(b.y) <= 1.05 * buffer_rows and np.ptp(b.y) > 25_000 for b in buffers)
    codes = store.encoder.encode(X)
    assert all(np.array_equal(b.codes, codes[b.y]) for b in buffers)


@pytest.mark.slow
def test_a_cluster_gives_the_threads_result_and_keeps_the_codes(many, cluster, monkeypatch):
    model = qd.KernelSGDClassifier(encoder=qd.QuantizedRFF(64), max_epochs=3, n_jobs=2)
    gathered, gather = [], cluster.gather
    monkeypatch.setattr(
        cluster, "gather", lambda futures: gathered.extend(r := gather(futures)) or r
    )
    remote = model.fit(*many).coef_
    assert max(len(pickle.dumps(result)) for result in gathered) < 45_000 * 32 / 8
    with dask.config.set(scheduler="threads"):
        assert np.array_equal(model.fit(*many).coef_, remote)
        assert not np.array_equal(model.set_params(random_state=1).fit(*many).coef_, remote)


def test_a_class_in_the_last_row_only(store, data):
    model = qd.KernelSGDClassifier(max_epochs=2).fit(store, [*data[1][:-1], "last"])
    assert model.classes_.tolist() == ["inner", "last", "middle", "outer"]


@pytest.mark.parametrize("batch", [25, 500])
def test_partial_fit_learns_and_goes_on_after_loading(batch, store, data, tmp_path):
    X, y = data
    model = qd.KernelSGDClassifier(encoder=store.encoder)
    for start in range(0, 2000, batch):
        model.partial_fit(X[start : start + batch], y[start : start + batch], classes=np.unique(y))
    assert model.score(X, y) > 0.75
    model.save(tmp_path / "m")
    further = qd.load_model(tmp_path / "m").partial_fit(store)
    assert log_loss(y, further.predict_proba(X)) < log_loss(y, model.predict_proba(X))
    with pytest.raises(qd.InputError, match="label 'new' at row 0"):
        model.partial_fit(X[:1], ["new"])


def test_partial_fit_regresses_from_a_first_batch_of_one_row(store, data):
    X, y = data[0], 500 + 100 * np.sin(data[0][:, 0])
    model = qd.KernelSGDRegressor(encoder=store.encoder).partial_fit(X[:1], y[:1])
    for _ in range(3):
        model.partial_fit(X, y)
    assert model.score(X, y) > 0.9


@pytest.mark.slow
def test_a_checkpoint_spares_the_work_done_and_belongs_to_one_fit(store, tmp_path, monkeypatch):
    monkeypatch.setattr("qrff_dask.solvers.checkpoint._WORK_PER_SAVE", 0)
    model, events = qd.KernelSGDClassifier(max_epochs=10, tol=None, random_state=None), []

    def stop(event):
        if event.metrics.get("epoch") == 7 and event.state == "running":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), qd.progress(stop):
        model.fit(store, checkpoint=tmp_path / "c")
    with qd.progress(events.append):
        model.fit(store, checkpoint=tmp_path / "c")
    assert (events[-1].done, len(model.history_)) == (4 * 2000, 10)
    with pytest.raises(qd.StoreError, match="other data or settings"):
        model.fit(store[1:], checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({"loss": "l2"}, [0, 1], "loss must be one of"),
        ({"alpha": -1}, [0, 1], "alpha must be"),
        ({"class_weight": {"x": 2}}, [0, 1], "class_weight names"),
        ({}, [1, 1], "one class"),
        ({}, [0.5, 1], "continuous.*regressor"),
        ({}, [0, np.nan], "NaN at row 1"),
        ({}, [0, 1, 1], "2 rows but y has 3"),
    ],
)
def test_wrong_input_is_refused(settings, y, message):
    with pytest.raises(qd.InputError, match=message):
        qd.KernelSGDClassifier(**settings).fit([[0.0], [1.0]], y)


def test_too_many_classes_are_refused():
    with pytest.raises(qd.InputError, match="past the limit of 10,000"):
        qd.KernelSGDClassifier().fit(np.ones((20_000, 1)), np.arange(20_000))


def test_boolean_labels_match_a_table_s_words_for_them(data):
    frame = pd.DataFrame(data[0], columns=list("abcd")).assign(far=data[0][:, 0] > 1)
    table, encoder = qd.read(frame, target="far"), qd.QuantizedRFF(32)
    plain, weighted = (
        qd.KernelSGDClassifier(encoder=encoder, class_weight=weights).fit(table)
        for weights in (None, {True: 20, False: 1})
    )
    rows = frame.drop(columns="far")
    counts = [np.sum(model.predict(rows) == model.classes_[1]) for model in (plain, weighted)]
    assert counts[1] > counts[0]
    assert weighted.partial_fit(rows, frame.far).score(rows, frame.far) > 0.8
