"""A table's map is learned from its typed columns, and on the loss of its head."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import qrff_dask as qd
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.learned import variables
from tests.learned.tables import untidy_frame

pytestmark = pytest.mark.filterwarnings("ignore:.*training never saw")


def fitted(X, y, **settings):
    return qd.KernelSGDRegressor(encoder=qd.LearnedRFF(128, effort=0.4, **settings)).fit(X, y)


def test_categories_that_exclude_each_other_stay_two_variables(rng):
    """In X they look like one run of one-hot columns."""
    kind = rng.integers(4, size=3000)
    frame = pd.DataFrame(
        {
            "car": np.array(["van", "bus", None, None], object)[kind],
            "boat": np.array([None, None, "ferry", "tug"], object)[kind],
            "y": kind + 0.1 * rng.normal(size=3000),
        }
    )
    levels = map_of(qd.LearnedRFF(16).fit(qd.read(frame, target="y"))).coder.columns.levels
    assert levels.columns.tolist() == [0, 1]
    assert len(set(levels.channels.ravel())) == 2


def test_a_table_of_plain_numbers_gives_a_map_of_its_X_in_format_2(rng):
    frame = pd.DataFrame({"a": 1e3 + rng.normal(size=3000), "b": rng.exponential(size=3000)})
    table = qd.read(frame.assign(y=np.sin(3 * frame.a) * frame.b), target="y")
    model = qd.KernelSGDRegressor(encoder=qd.LearnedRFF(128)).fit(table)
    assert map_of(model).format_version == 2
    assert model.score(table.X, table.y) == model.score(table) > 0.97


def test_levels_that_training_lacks_share_a_row_and_a_gap_has_its_own(rng):
    frame = pd.DataFrame({"town": rng.choice(["Bonn", "Kiel", "Ulm", None], 4000)})
    y, weights = (frame.town == "Ulm") + 0.1 * rng.normal(size=4000), frame.town != "Kiel"
    encoder = qd.LearnedRFF(16).fit(frame, y, weights)
    kiel, unseen, gap, ulm = map(
        tuple, encoder.encode(pd.DataFrame({"town": ["Kiel", "Hof", None, "Ulm"]}))
    )
    assert kiel == unseen
    assert len({kiel, gap, ulm}) == 3


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_wide_categories_gaps_weekdays_and_pairs_are_all_learned(seed):
    """Without any one of them, R² would be below 0.83."""
    X, y = untidy_frame(44_000, seed, shops=1500)
    model = fitted(X[:40_000], y[:40_000], random_state=seed)
    assert model.score(X[40_000:], y[40_000:]) > 0.92
    assert len(map_of(model).state["level_pairs"])
    assert set(model.encoder_.importance_names_) == set(X)
    assert model.encoder_.feature_importances_.min() > 0.03


def test_an_identifier_is_left_out_with_a_notice_unless_it_is_named(rng):
    X = pd.DataFrame({"key": [f"k{i}" for i in range(3000)], "x": rng.normal(size=3000)})
    with pytest.warns(UserWarning, match="Left out column 'key'") as caught:
        model = fitted(X, X.x)
    assert len(caught) == 1
    assert model.score(X[["x"]], X.x) > 0.99
    assert "key" in fitted(X, X.x, categorical="key").encoder_.importance_names_


@pytest.mark.parametrize("form", ["position", "sparse", "name", "dtype", "table"])
def test_numbers_can_stand_for_categories(form, rng):
    code = rng.integers(400, size=7000)
    X, y = pd.DataFrame({"x": rng.normal(size=7000), "zip": code * 7}), rng.normal(size=400)[code]
    train, test, named = X[:6000], X[6000:], ["zip"]
    if form in ("position", "sparse"):
        convert = np.asarray if form == "position" else scipy.sparse.csr_array
        train, test, named = convert(train), convert(test), [1]
    elif form == "dtype":
        train, named = train.astype({"zip": "category"}), None
    elif form == "table":
        train = qd.read(train, target=False)
    assert fitted(train, y[:6000], categorical=named).score(test, y[6000:]) > 0.9


def test_the_rarest_levels_share_a_row_beyond_the_limit(rng, monkeypatch):
    monkeypatch.setattr(variables, "MAX_LEVELS", 10)
    code = np.where(
        rng.random(4000) < 0.7, rng.integers(10, size=4000), rng.integers(10, 200, 4000)
    )
    state = map_of(fitted(code[:, None], code % 2, categorical=[0])).state
    assert state["level_keys"][1:].tolist() == list(range(10))


@pytest.mark.parametrize("n", [300, 4000])
@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, scipy.sparse.csr_array])
def test_gaps_and_infinities_are_accepted_where_training_had_none(n, form, rng):
    """With few rows, fixed features are kept."""
    X = rng.normal(size=(n, 3))
    X[::9, 2] = np.nan
    model = fitted(form(X), X[:, 0] + X[:, 1] + rng.normal(size=n))
    assert (model.encoder_.projection_ == "learned") == (n > 300)
    rows = np.zeros((6, 3))
    rows[:, 0] = np.inf, X[:, 0].max(), -np.inf, X[:, 0].min(), np.nan, 0
    predicted = model.predict(form(rows))
    np.testing.assert_allclose(predicted[[0, 2]], predicted[[1, 3]], atol=1e-5)
    assert predicted[4] == pytest.approx(predicted[5], abs=0.3)


def test_a_column_of_one_value_or_none_counts(rng):
    X = np.c_[rng.normal(size=4000), np.where(rng.random(4000) < 0.6, 1, np.nan)]
    y = X[:, 0] + 4 * np.isnan(X[:, 1])
    assert fitted(X[:3000], y[:3000]).score(X[3000:], y[3000:]) > 0.97


@pytest.mark.slow
def test_a_map_for_huber_follows_a_skewed_target_into_its_tail(rng):
    X = rng.normal(size=(6000, 3))
    y = (np.sin(2 * X[:, 0]) + X[:, 1]) ** 3
    model = qd.KernelSGDRegressor("huber", encoder=qd.LearnedRFF()).fit(X[:3000], y[:3000])
    assert np.mean(np.abs(model.predict(X[3000:]) - y[3000:])) < 0.26


@pytest.mark.slow
def test_a_loss_that_names_no_other_for_its_map_shapes_the_map_itself(rng, monkeypatch):
    """Wild targets would lead a map astray if it were learned on squared error."""
    monkeypatch.delattr("qrff_dask.losses.Huber.for_map")
    X = rng.normal(size=(8000, 8))
    y = np.sin(3 * X[:, 0]) + X[:, 1] * X[:, 2] / 2
    wild = np.where(np.arange(8000) % 50 == 0, 1e5, y)
    model = qd.KernelSGDRegressor("huber", encoder=qd.LearnedRFF(128)).fit(X[:6000], wild[:6000])
    assert model.score(X[6000:], y[6000:]) > 0.9
