import numpy as np
import pytest
from sklearn.metrics import r2_score

import qrff_dask as qd

pytestmark = pytest.mark.slow


def test_it_finds_a_narrow_kernel_within_the_budget(rng):
    X = rng.normal(size=(3000, 2))
    y = np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1])
    found = qd.tune(X[:2000], y[:2000], bytes_per_row=100)
    assert all(trial["bytes_per_row"] <= 100 for trial in found.trials)
    untuned = qd.KernelRidge(encoder=qd.QuantizedRFF(200)).fit(X[:2000], y[:2000])
    tuned = found.model.fit(X[:2000], y[:2000])
    assert tuned.score(X[2000:], y[2000:]) > 0.8 > 0.5 > untuned.score(X[2000:], y[2000:])
    assert found.score == pytest.approx(r2_score(y[2000:], tuned.predict(X[2000:])), abs=0.05)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_its_score_is_from_rows_that_no_trial_was_fitted_to(rng):
    """Ridge on 256 components can fit much of 200 rows of noise, but cannot predict other rows."""
    X, y = rng.normal(size=(200, 5)), rng.normal(size=200)
    assert qd.tune(X, y, max_components=256, solver="ridge").score < 0.2


def test_it_scales_columns_of_unlike_units(data):
    found = qd.tune(data[0] * [1, 1, 1e4, 1], data[1], bytes_per_row=32, solver="ridge")
    assert found.encoder.standardize
    assert isinstance(found.model, qd.KernelRidgeClassifier)
    assert found.score > 0.75


def test_wrong_input_is_refused(data, store):
    for arguments, message in [((store,), "raw rows"), (data[:1], "needs targets")]:
        with pytest.raises(qd.InputError, match=message):
            qd.tune(*arguments)
