"""A table's map is learned from its typed columns, and on the loss of its head."""

import numpy as np
import pandas as pd
import pytest

import qrff_dask as qd
from qrff_dask.maps.feature_map import map_of
from tests import saved


def channels_of(encoder):
    """For each column of X that the map uses, the first channel that it adds to."""
    warps = map_of(encoder).coder.columns
    return dict(zip(warps.used.tolist(), warps.channels.tolist(), strict=True))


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
    table = qd.read(frame, target="y")
    typed = channels_of(qd.LearnedRFF(16).fit(table))
    assert typed[0] == typed[1] != typed[2] == typed[3]
    assert len(set(channels_of(qd.LearnedRFF(16).fit(table.X, table.y)).values())) == 1


def test_a_table_and_its_matrix_give_one_map_where_the_runs_are_plain():
    table = qd.read(saved.frame(), target="sold")
    typed, plain = qd.LearnedRFF(32).fit(table), qd.LearnedRFF(32).fit(table.X, table.y)
    assert np.array_equal(typed.encode(table).compute(), plain.encode(table.X).compute())


def test_a_level_that_the_sample_lacks_counts_as_a_gap(rng):
    frame = pd.DataFrame({"town": rng.choice(["Bonn", "Kiel", "Ulm", None], 4000)})
    y, weights = (frame.town == "Ulm") + 0.1 * rng.normal(size=4000), frame.town != "Kiel"
    encoder = qd.LearnedRFF(16).fit(frame, y, weights)
    codes = encoder.encode(pd.DataFrame({"town": ["Kiel", None, "Ulm"]}))
    assert codes[0].tolist() == codes[1].tolist() != codes[2].tolist()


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
