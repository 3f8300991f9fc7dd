import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

import qrff_dask as qd
from qrff_dask.stats import gram as gram_module


@pytest.mark.slow
def test_reductions_agree_with_the_decoded_features(store, rng, cluster):
    Z, V = store.features().compute().astype(float), rng.normal(size=(700, 3))
    np.testing.assert_allclose(qd.gram(store[:300], store[1300:]), Z[:300] @ Z[1300:].T, atol=1e-5)
    np.testing.assert_allclose(
        qd.gram_product(store, V, store[1300:]), Z @ Z[1300:].T @ V, atol=1e-9
    )
    assert qd.feature_gram(store).dtype == np.float64
    np.testing.assert_allclose(qd.feature_gram(store), Z.T @ Z, atol=1e-4)


def test_a_symmetric_matrix_is_lazy_and_computes_half_its_blocks(store, monkeypatch):
    calls, product = [], gram_module._product
    monkeypatch.setattr(gram_module, "_product", lambda *sides: calls.append(1) or product(*sides))
    lazy = qd.gram(store[:500])
    assert (calls, lazy.numblocks) == ([], (4, 4))
    K = lazy.compute()
    assert len(calls) == 10
    assert np.array_equal(K, K.T)


def test_it_serves_a_precomputed_svm(store, data):
    machine = SVC(kernel="precomputed", C=10).fit(qd.gram(store[:900]), data[1][:900])
    assert machine.score(qd.gram(store[1700:], store[:900]), data[1][1700:]) > 0.8


def test_the_semi_quantized_estimate_is_the_papers(data, tmp_path):
    X, encoder = data[0][:50], qd.QuantizedRFF(8192, quantizer=qd.Nearest(1), gamma=0.2)
    store = qd.write_codes(X, tmp_path / "s", encoder=encoder)
    z, exact = encoder.rff(X), rbf_kernel(X, gamma=0.2)
    np.testing.assert_allclose(qd.gram(X, store), np.pi / (2 * 8192) * z @ np.sign(z).T, atol=1e-3)
    np.testing.assert_allclose(qd.gram(store, X), exact, atol=0.05)
    np.testing.assert_allclose(
        qd.gram_product(X, np.ones(50), store), qd.gram(X, store).sum(1), 1e-5
    )


def test_the_spectral_figures_are_the_tightest_that_hold(data):
    encoder = qd.QuantizedRFF(100, quantizer=qd.SigmaDelta(2, 1, 5, dither=True))
    found = qd.diagnose(data[0], encoder=encoder, sample_rows=80, eta=2)
    exact, estimate = (K + 2 * np.eye(80) for K in (found.exact, found.estimate))
    for gap in (estimate - (1 - found.delta_1) * exact, (1 + found.delta_2) * exact - estimate):
        assert np.linalg.eigvalsh(gap)[0] == pytest.approx(0, abs=1e-9)
    assert found.delta_bound == pytest.approx((8 + 26 / 300) / (5 * 9))


def test_vectors_from_a_shuffled_frame_keep_their_rows(store, data):
    rows = pd.DataFrame(data[0][:300]).assign(key=np.arange(300) % 3, weight=data[0][:300, 0])
    shuffled = dd.from_pandas(rows, npartitions=4).sort_values("key")
    lazy = qd.gram_product(store[:20], shuffled["weight"], shuffled[[0, 1, 2, 3]])
    expected = qd.gram_product(store[:20], data[0][:300, 0], data[0][:300])
    np.testing.assert_allclose(lazy, expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["store", "table"])
def test_vectors_keep_their_rows_beside_what_a_shuffled_frame_became(side, data, tmp_path):
    rows = pd.DataFrame(data[0][:300]).rename(columns=str)
    frame = dd.from_pandas(rows.assign(key=np.arange(300) % 7), npartitions=4).set_index("key")
    table = qd.read(frame, target=False)
    encoder = qd.QuantizedRFF(64, quantizer=qd.Unquantized())
    store = qd.write_codes(table, tmp_path / "codes", encoder=encoder)
    found = qd.gram_product(store[:20], frame["0"], {"store": store, "table": table}[side])
    np.testing.assert_allclose(found, qd.gram_product(store[:20], rows["0"], rows), atol=1e-2)
