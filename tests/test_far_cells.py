"""Far cells harm their own rows only, and a blind kernel is named."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import qrff_dask as qd
from qrff_dask.columns.outliers import TAIL_DEPTH, Tails
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.random.summary import SLOTS, Extremes, Moments, column_bounds

FORMS = {
    "dense": lambda X: X,
    "float32": lambda X: X.astype(np.float32),
    "sparse": scipy.sparse.csr_array,
    "chunks": lambda X: da.from_array(X, (77, 2)),
    "unknown chunks": lambda X: (lazy := da.from_array(X, (1, -1)).rechunk(333))[lazy[:, 0] < 1e30],
}


def centre(encoder):
    return map_of(encoder).coder.columns.center


def stages(call):
    events = []
    with qd.progress(events.append):
        call()
    return {event.stage for event in events}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("settings", [{}, {"gamma": "median"}, {"standardize": True}], ids=str)
@pytest.mark.parametrize("cells", [[999999], [1e20], [-9999, 999999, 1e20], [1e12] * 40], ids=len)
def test_far_cells_leave_the_other_rows_features_alone(form, settings, cells, rng):
    X = rng.normal(3, 2, size=(1500, 3))
    X[: len(cells), 1], rest = cells, X[len(cells) :]
    dirty = qd.QuantizedRFF(32, **settings).fit(FORMS[form](X))
    clean = qd.QuantizedRFF(32, **settings).fit(rest)
    assert centre(dirty)[1] == pytest.approx(rest[:, 1].mean(), rel=1e-6)
    assert dirty.gamma_ == pytest.approx(clean.gamma_, rel=0.07)
    assert np.abs(np.asarray(dirty.rff(FORMS[form](rest))) - clean.rff(rest)).mean() < 0.03


@pytest.mark.parametrize("column", [np.zeros(5000), np.arange(5000) % 2, np.arange(5000) % 5])
def test_a_sentinel_among_few_values(column, rng):
    X = np.c_[rng.normal(size=5000), column]
    X[1234, 1] = 999999
    assert centre(qd.QuantizedRFF(8).fit(X))[1] == pytest.approx(np.delete(column, 1234).mean())


def test_a_sentinel_in_very_wide_sparse_rows(rng):
    X = scipy.sparse.random_array((300, 2 * SLOTS + 5), density=1e-3, format="lil", rng=rng)
    gamma = qd.QuantizedRFF(2).fit(X.tocsr()).gamma_
    X[7, SLOTS + 3] = 1e20
    assert qd.QuantizedRFF(2).fit(X.tocsr()).gamma_ == pytest.approx(gamma, rel=1e-3)


@pytest.mark.parametrize("n", [200, 3000, 70_000])
def test_heavy_tails_flags_and_second_modes_count_whole(n, rng):
    once = np.arange(n) == 5
    X = np.column_stack(
        [
            rng.lognormal(0, 2, n),
            rng.standard_t(2, n),
            rng.pareto(1.5, n),
            once,
            255 * once,
            (rng.random(n) < 0.02) * rng.exponential(100, n),
            np.where(rng.random(n) < 0.3, 1e6, rng.normal(size=n)),
        ]
    )
    encoder = qd.QuantizedRFF(8).fit(X)
    assert centre(encoder) == pytest.approx(X.mean(axis=0), rel=1e-9)
    assert encoder.gamma_ == pytest.approx(1 / (X.shape[1] * X.var()), rel=1e-9)


def test_only_suspect_input_is_read_twice(rng):
    X = np.c_[rng.normal(size=(9000, 3)), rng.random((9000, 2)) < [0.5, 0.001]]
    assert stages(lambda: qd.QuantizedRFF(8).fit(X)) == {"fit"}
    X[-1, 0] = 1e9
    assert stages(lambda: qd.QuantizedRFF(8).fit(X)) == {"fit", "far cells"}


def test_tails_add_up_however_they_are_cut(rng):
    cells = np.r_[rng.normal(size=3000).round(1), np.nan, 1e300, 1e9, 1e9, -1e4]
    rest = cells[:3000].copy()
    for parts in (1, 7, 900):
        total = Tails()
        for part in np.array_split(rng.permutation(cells), parts):
            total = total.merged(Tails.from_values(part))
        assert total.without_outliers() == pytest.approx((3000, rest.mean(), 3000 * rest.var()))


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_extremes_match_a_sort(form, rng):
    X = rng.integers(-3, 9, (400, 4)) * [0, 1, -1, 0.5] + [2, 0, 0, 9]
    blocks = form(X[:150]), form(X[150:])
    ends = Extremes.merged(*(Extremes.from_block(B, column_bounds(B)) for B in blocks))
    for column, lows, highs in zip(X.T, ends.lows.T, ends.highs.T, strict=True):
        distinct = np.unique(column)
        np.testing.assert_array_equal(lows[~np.isnan(lows)], distinct[:TAIL_DEPTH])
        np.testing.assert_array_equal(highs[~np.isnan(highs)], distinct[::-1][:TAIL_DEPTH])


@pytest.mark.parametrize("seed", range(3))
def test_a_sentinel_hides_no_drift(seed):
    a, b = np.random.default_rng(seed).normal(size=(2, 800, 4))
    a[seed, seed] = 999999
    assert qd.mmd_test(a, 2 * b).pvalue == 0.001


def test_a_blind_kernel_names_the_column(rng):
    frame = pd.DataFrame({"x": rng.normal(size=500), "year": 2024, "z": rng.normal(size=500)})
    with pytest.warns(UserWarning, match="nearly 1.*column 'year'.*standardize=True.*median"):
        qd.QuantizedRFF(8).fit(frame)
    for form in (np.asarray, scipy.sparse.csr_array):
        with pytest.warns(UserWarning, match="nearly 0.*too large.*column 2 "):
            qd.QuantizedRFF(8, gamma=1).fit(form(frame * [1, 1, 1e5]))
    with pytest.warns(UserWarning, match="nearly 1.*too small"):
        qd.QuantizedRFF(8, gamma=1e-7, kernel="laplacian").fit(frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for settings in (
            {"standardize": True},
            {"gamma": "median"},
            {"gamma": 0.003},
            {"gamma": 30},
        ):
            qd.QuantizedRFF(8, **settings).fit(frame)
        qd.QuantizedRFF(8).fit(np.ones((100, 2)))


def test_a_sentinel_in_a_table_leaves_its_column_readable(rng):
    frame = pd.DataFrame({"x": rng.normal(size=600), "town": rng.choice(["a", "b"], 600)})
    dirty = frame.assign(x=frame["x"].mask(frame.index == 0, 1e300))
    features = [qd.QuantizedRFF(32).fit(rows).rff(frame[1:]) for rows in (frame[1:], dirty)]
    assert np.abs(np.subtract(*map(np.asarray, features))).mean() < 0.01


@pytest.mark.parametrize("settings", [{}, {"gamma": "median", "standardize": True}], ids=str)
def test_a_store_that_counted_far_cells_resumes(settings, rng, tmp_path, monkeypatch):
    X = rng.normal(size=(500, 3))
    X[3, 1] = 999999

    def write(**options):
        return qd.write_codes(X, tmp_path / "s", encoder=qd.QuantizedRFF(16, **settings), **options)

    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(Moments, "with_columns", lambda self, _: self)
        before = centre(write().encoder)
    with pytest.warns(UserWarning, match="count far cells.*overwrite=True|nearly 1"):
        np.testing.assert_array_equal(centre(write().encoder), before)
    assert abs(centre(write(overwrite=True).encoder)[1]) < 0.2 < before[1]
    assert abs(centre(write().encoder)[1]) < 0.2
