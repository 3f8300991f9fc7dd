"""The sampler and the validation set."""

import dask.array as da
import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.data.dataset import take_data
from qrff_dask.data.sampler import Sampler
from qrff_dask.data.validation import ValidationSet
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.inputs import matrix_rows
from qrff_dask.maps.feature_map import FeatureMap, map_of
from tests import saved

ROWS = np.arange(100_000)


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_holds_validation_rows_in_their_true_share(seed):
    held, sampler = ValidationSet(seed, 0.1).contains(ROWS), Sampler(seed)
    assert held.mean() == pytest.approx(0.1, abs=0.004)
    for chosen in (sampler.includes(ROWS, 0.05), sampler.first(ROWS, 5000)):
        assert held[chosen].mean() == pytest.approx(0.1, abs=0.015)


def test_a_sample_ignores_the_chunks():
    X = np.arange(2000.0)[:, None]
    draws = [Sampler(1).draw([matrix_rows(rows)], 50)[0] for rows in (X, da.from_array(X, 77))]
    assert np.array_equal(*draws)
    assert len(np.unique(draws[0])) == 50


def test_a_validation_set_is_bounded_by_a_subset_and_follows_a_range():
    whole = ValidationSet(0, 0.5)
    bounded = whole.sized_for(len(ROWS), 100).contains(ROWS)
    assert bounded.sum() == pytest.approx(20_000, rel=0.02)
    assert whole.contains(ROWS)[bounded].all()
    assert not whole.sized_for(199, 100)
    assert np.array_equal(
        ValidationSet(0, 0.5, 300).contains(ROWS[:50]), whole.contains(ROWS)[300:350]
    )
    assert np.bincount(whole.folds(ROWS[:23], 5)).tolist() == [5, 5, 4, 5, 4]


@pytest.mark.slow
def test_more_rows_than_fit_give_the_sample_that_release_2_drew():
    """A rerun resumes a learned store only if it draws the sample whose digest the map holds."""
    n = 1_200_000
    X = np.c_[saved.uniform(n, 0), saved.uniform(n, 1)]
    y = np.where(np.arange(n) % 2000 == 0, "rare", np.where(X[:, 0] < 0.5, "a", "b"))
    encoder = qd.LearnedRFF(2).fit(X[:3000], y[:3000])
    for digest, is_known in (("bd36939b3f6511c4", True), ("0" * 16, False)):
        earlier = FeatureMap.from_state({**map_of(encoder).state, "sample": digest})
        assert recipe_of(qd.LearnedRFF(2)).has_learned(earlier, take_data(X, y), None) == is_known
