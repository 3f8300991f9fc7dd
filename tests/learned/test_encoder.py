import json
import pickle

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import qrff_dask as qd
from qrff_dask.encoders import learning, survey
from qrff_dask.maps.feature_map import FeatureMap, map_of
from qrff_dask.maps.learned import schedule, variables
from tests.learned.tables import mixed_rows

X, y = mixed_rows(3000, 0)
X_test, y_test = mixed_rows(2000, 9)
CLASSES = np.array(["low", "middle", "high"])


def classes(values):
    return CLASSES[np.digitize(values, [-0.3, 0.8])]


def test_it_learns_what_fixed_features_cannot(learned):
    fixed = qd.KernelRidge(encoder=qd.QuantizedRFF(512, standardize=True)).fit(X, y)
    assert fixed.score(X_test, y_test) < 0.5
    for model in (
        qd.KernelRidge(encoder=learned),
        qd.KernelSGDRegressor(encoder=learned),
        make_pipeline(qd.LearnedRFF(128), Ridge()),
    ):
        assert model.fit(X, y).score(X_test, y_test) > 0.93
    assert (learned.bytes_per_row_, learned.projection_) == (32, "learned")
    assert learned.feature_importances_.sum() == pytest.approx(1)
    assert learned.feature_importances_.argmax() == 0
    assert learned.feature_importances_[7:].sum() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "quantizer", [qd.Beta(), qd.SigmaDelta(), qd.LloydMax(2), qd.Nearest(2), qd.Phase(2)], ids=repr
)
def test_every_quantizer_learns(quantizer, tmp_path):
    encoder = qd.LearnedRFF(128, quantizer=quantizer)
    store = qd.write_codes(X, tmp_path / "s", y=classes(y), encoder=encoder)
    assert qd.KernelSGDClassifier().fit(store).score(X_test, classes(y_test)) > 0.85


def test_several_targets_of_any_scale_and_weights():
    def targets(X, y):
        return np.c_[1e9 + y, 1e-12 * np.tanh(X[:, -1])]

    model = qd.KernelRidge(encoder=qd.LearnedRFF(128))
    wrong = np.arange(6000) % 2
    both = np.where(wrong[:, None], targets(-X, -y).repeat(2, 0), targets(X, y).repeat(2, 0))
    model.fit(X.repeat(2, axis=0), both, np.where(wrong, 1e-4, 1) * 1e6)
    assert model.score(X_test, targets(X_test, y_test)) > 0.9
    assert set(np.argsort(model.encoder_.feature_importances_)[-2:]) == {0, 11}


def test_a_far_cell_harms_its_own_row_only():
    dirty = X.copy()
    dirty[5, 0], dirty[6, 1], dirty[7, -1] = 1e20, -999999, 1e20
    model = qd.KernelRidge(encoder=qd.LearnedRFF(128)).fit(dirty, y)
    assert model.score(X_test, y_test) > 0.93


def test_importances_go_by_the_tables_own_columns():
    town = np.array(list("abcde"))[np.c_[X[:, 3:7], np.full(3000, 0.5)].argmax(axis=1)]
    frame = pd.DataFrame({"noise": X[:, -1], "town": town, "size": X[:, 0]})
    frame["y"] = 3.0 * (town == "c") + np.tanh(np.log(X[:, 0])) / 2
    encoder = qd.LearnedRFF(64).fit(qd.read(frame, target="y"))
    ranked = encoder.importance_names_[np.argsort(-encoder.feature_importances_)]
    assert ranked.tolist() == ["town", "size", "noise"]
    assert "town" in encoder._repr_html_()


@pytest.mark.slow
def test_a_seed_gives_one_map_for_any_chunks_and_scheduler(cluster, monkeypatch):
    monkeypatch.setattr(survey, "_SAMPLE_ROWS", 2800)

    def fingerprint(X, y, seed=0):
        return map_of(qd.LearnedRFF(32, random_state=seed).fit(X, y)).fingerprint

    events = []
    with qd.progress(events.append):
        remote = fingerprint(dask.array.from_array(X, (700, 5)), dask.array.from_array(y, 333))
    losses = [e.metrics["held_out_loss"] for e in events if e.stage == "learn" and e.metrics]
    assert losses[-1] < losses[0] / 2
    with dask.config.set(scheduler="synchronous"):
        assert fingerprint(X, y) == fingerprint(scipy.sparse.csr_array(X), y) == remote
        assert fingerprint(X, y, 1) != remote


def test_a_rare_class_at_the_end_of_sorted_rows_is_learned():
    rows = np.arange(200_000.0)[:, None]
    labels = np.where(rows[:, 0] >= 199_900, "rare", np.where(rows[:, 0] < 1e5, "a", "b"))
    encoder = qd.LearnedRFF(32).fit(dask.array.from_array(rows, 30_000), labels)
    head = map_of(encoder).head.weights
    scores = encoder.transform(rows[[500, 150_000, -20]]) @ head[:, :-1].T + head[:, -1]
    assert scores[:2].argmax(axis=1).tolist() == [0, 1]
    chances = scipy.special.softmax(scores, axis=1)[:, 2]
    assert chances[2] > 20 * chances[:2].max()


@pytest.mark.slow
def test_the_width_follows_the_data(rng, monkeypatch):
    monkeypatch.setattr(schedule, "_FIRST_COMPONENTS", 32)
    rows = rng.normal(size=(8000, 4))
    rough = np.cos(rows @ rng.normal(size=(4, 60))).sum(axis=1)
    assert qd.LearnedRFF().fit(rows, rough).n_components_ == 128
    assert qd.LearnedRFF().fit(rows, rows[:, 0] + rng.normal(size=8000)).n_components_ == 32


@pytest.mark.parametrize("seed", range(3))
def test_few_noisy_rows_do_as_well_as_fixed_features(seed):
    rng = np.random.default_rng(seed)
    rows = np.c_[rng.normal(size=(2300, 10)), rng.random((2300, 30)) < 0.2]
    noisy = rows @ rng.normal(size=40) + 3 * rng.normal(size=2300)
    ours, fixed = (
        qd.KernelRidge(encoder=encoder).fit(rows[:300], noisy[:300]).score(rows[300:], noisy[300:])
        for encoder in (qd.LearnedRFF(512), qd.QuantizedRFF(512, quantizer=qd.Phase()))
    )
    assert ours > fixed - 0.02


def test_wide_sparse_rows_keep_their_useful_columns(monkeypatch):
    monkeypatch.setattr(variables, "MAX_COLUMNS", 40)
    rows = scipy.sparse.random_array((4000, 2000), density=0.03, format="csr", rng=0)
    target = np.sqrt(rows[:, [7, 1500, 1999]].toarray()).sum(axis=1)
    model = qd.KernelRidge(encoder=qd.LearnedRFF(64)).fit(rows[:3000], target[:3000])
    assert model.score(rows[3000:], target[3000:]) > 0.9


def test_a_store_resumes_without_learning_again(tmp_path, small_shards, monkeypatch):
    path = tmp_path / "s"
    store = qd.write_codes(X, path, y=y, encoder=qd.LearnedRFF(32, random_state=None))
    codes = store.features().compute()
    assert json.loads((path / "zarr.json").read_text())["attributes"]["format_version"] == 2
    with pytest.raises(qd.StoreError, match="learned from other rows"):
        qd.write_codes(X, path, y=y**2, encoder=qd.LearnedRFF(32, random_state=None))
    with pytest.raises(qd.StoreError, match="learned, not fixed"):
        qd.write_codes(X, path, y=y, encoder=qd.QuantizedRFF(32, standardize=True))
    (path / "codes/c/1/0").unlink()
    monkeypatch.setattr(learning, "Ensemble", None)
    store = qd.write_codes(X, path, y=y, encoder=qd.LearnedRFF(32, random_state=None))
    store.append(X_test, y_test)
    assert np.array_equal(store[:3000].features().compute(), codes)
    assert np.mean(store[3000:].features() != store.encoder.transform(X_test)) < 1e-3


def test_it_goes_wherever_a_fixed_map_does(learned, tmp_path):
    store = qd.write_codes(X, tmp_path / "s", y=y, encoder=learned)
    features = learned.transform(X[:50])
    assert np.allclose(qd.gram(store[:50]), features @ features.T, atol=1e-5)
    qd.Reference(store).save(tmp_path / "r")
    reference = qd.load_model(tmp_path / "r")
    assert qd.mmd_test(reference, X_test).pvalue > 0.01
    assert qd.mmd_test(reference, X_test[y_test > 0]).pvalue < 0.01
    assert qd.KernelPCA().fit(store).transform(X_test).shape == (2000, 2)
    model = qd.KernelSGDRegressor().fit(store)
    model.save(tmp_path / "m")
    for again in (qd.load_model(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(again.predict(X_test), model.predict(X_test))
        assert np.array_equal(again.encoder_.feature_importances_, learned.feature_importances_)
    assert qd.plan(X, encoder=qd.LearnedRFF()).bytes_per_row == 128


@pytest.mark.parametrize(
    ("name", "value"),
    [("warp_columns", 12), ("warp_channels", -1), ("warp_starts", 10**6), ("knots", np.nan)],
)
def test_warps_that_point_outside_their_arrays_are_refused(name, value, learned):
    state = dict(map_of(learned).state)
    state[name] = state[name].copy()
    state[name][1] = value
    with pytest.raises(ValueError, match="warp"):
        FeatureMap.from_state(state)


@pytest.mark.parametrize(
    ("settings", "given", "message"),
    [
        ({}, [None], "requires y"),
        ({"n_components": "many"}, [y], "must be one of 'auto'"),
        ({"n_components": 0}, [y], "at least 1"),
        ({"effort": 0}, [y], "effort"),
        ({"categorical": ["shop"]}, [y], "which the features lack"),
        ({"categorical": [1.5]}, [y], "by name or by position"),
        ({"task": "rank"}, [y], "task"),
        ({"task": "classify"}, [y], "continuous"),
        ({"task": "classify"}, [0 * y], "one class"),
        ({"task": "regress"}, [classes(y)], "real numbers"),
        ({}, [np.r_[y[1:], np.nan]], "NaN at row 2999"),
        ({}, [y, 0 * y], "sample_weight is zero"),
        ({}, [y, y], "must not be negative"),
    ],
)
def test_wrong_input_is_refused(settings, given, message):
    with pytest.raises(qd.InputError, match=message):
        qd.LearnedRFF(**settings).fit(X, *given)


def _expected_failures(_):
    reason = "rows are held out and sampled by their numbers, which repeating them changes"
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@pytest.mark.slow
@parametrize_with_checks([qd.LearnedRFF(16)], expected_failed_checks=_expected_failures)
def test_estimator_checks(estimator, check):
    check(estimator)
