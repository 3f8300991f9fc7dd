import shutil

import dask.array as da
import numpy as np
import pytest
import scipy.stats
from sklearn.metrics.pairwise import rbf_kernel

import qrff_dask as qd

NARROW = qd.QuantizedRFF(32, quantizer=qd.Phase())


@pytest.mark.slow
def test_both_estimates_match_their_formulas_and_the_exact_kernel(data, tmp_path, small_shards):
    A, B = data[0][:1500], data[0][1500:] * 1.5
    encoder = qd.QuantizedRFF(4096, gamma=0.2).fit(data[0])
    a, b = (qd.write_codes(X, tmp_path / str(len(X)), encoder=encoder) for X in (A, B))

    def by_formula(K, unbiased):
        within = [K[:1500, :1500], K[1500:, 1500:]]
        means = [k[~np.eye(len(k), dtype=bool)].mean() if unbiased else k.mean() for k in within]
        return sum(means) - 2 * K[:1500, 1500:].mean()

    Z = np.vstack([a.features(), b.features()]).compute()
    K, exact = (Z @ Z.T).astype(float), rbf_kernel(np.vstack([A, B]), gamma=0.2)
    for unbiased in (False, True):
        assert qd.mmd(a, b, unbiased=unbiased) == pytest.approx(by_formula(K, unbiased), rel=1e-5)
        assert qd.mmd(a, B, unbiased=unbiased) == pytest.approx(
            by_formula(exact, unbiased), rel=0.1
        )
    assert qd.mmd_test(a, b).statistic == pytest.approx(qd.mmd(a, b), rel=1e-5)


def test_small_samples_agree_with_scipys_permutation_test(rng):
    A, B = rng.normal(size=(30, 2)), rng.normal(0.4, size=(20, 2))
    encoder = qd.QuantizedRFF(128).fit(np.vstack([A, B]))
    Z = encoder.transform(np.vstack([A, B]))
    theirs = scipy.stats.permutation_test(
        (np.arange(30), np.arange(30, 50)),
        lambda i, j: np.sum((Z[i].mean(0) - Z[j].mean(0)) ** 2),
        alternative="greater",
        n_resamples=5000,
        random_state=0,
    )
    ours = qd.mmd_test(A, B, encoder=encoder, n_permutations=5000)
    assert ours.pvalue == pytest.approx(theirs.pvalue, abs=0.03)
    assert scipy.stats.ks_2samp(ours.null_distribution, theirs.null_distribution).pvalue > 0.001


NULLS = {
    "equal": lambda rng: (rng.normal(size=(700, 2)), rng.normal(size=(700, 2)), None),
    "50 against 5000": lambda rng: (rng.normal(size=(50, 2)), rng.normal(size=(5000, 2)), None),
    "sorted": lambda rng: (*(np.sort(rng.normal(size=(n, 1)), 0) for n in (700, 900)), None),
    "duplicated": lambda rng: (*rng.integers(0, 3, (2, 700, 1)), None),
    "bandwidths": lambda rng: (*rng.normal(size=(2, 60, 2)), (0.25, 1, 4)),
}


@pytest.mark.slow
@pytest.mark.parametrize("null", NULLS)
def test_p_values_are_uniform_under_the_null(null, rng):
    """A quick form of the 1,000 trials in workflows/benchmarks/two_sample.py."""
    pvalues = []
    for seed in range(100):
        a, b, widths = NULLS[null](rng)
        options = {"encoder": NARROW, "n_permutations": 39, "random_state": seed}
        pvalues.append(qd.mmd_test(a, b, bandwidths=widths, **options).pvalue)
    assert np.mean(np.array(pvalues) <= 0.05) <= 0.11
    assert 0.42 < np.mean(pvalues) < 0.62


@pytest.mark.parametrize("n", [1, 40, 3000])
@pytest.mark.parametrize("bandwidths", [None, (1, 2)])
def test_identical_samples_give_one(n, bandwidths, rng):
    X = rng.normal(size=(n, 3))
    assert qd.mmd_test(X, X, bandwidths=bandwidths).pvalue == 1
    assert qd.mmd_test(np.ones((n, 3)), np.ones((70, 3)), bandwidths=bandwidths).pvalue == 1


@pytest.mark.parametrize("sizes", [(100, 100), (50, 5000), (5000, 50), (4000, 9000)])
def test_a_shift_is_found_and_p_is_never_zero(sizes, rng):
    result = qd.mmd_test(rng.normal(size=(sizes[0], 3)), rng.normal(1, size=(sizes[1], 3)))
    assert result.pvalue == 0.001
    assert result.threshold == np.sort(result.null_distribution)[949] < result.statistic


@pytest.mark.slow
def test_a_seed_gives_one_p_whatever_the_chunks_and_the_scheduler(data, cluster):
    A, B = data[0][:900], data[0][900:]
    expected = qd.mmd_test(A, B)
    assert qd.mmd_test(da.from_array(A, 111), da.from_array(B, 400)).pvalue == expected.pvalue
    assert qd.mmd_test(B, A).gamma == pytest.approx(expected.gamma, rel=1e-12)
    assert qd.mmd_test(A, B, random_state=1).pvalue != expected.pvalue


def test_several_bandwidths_find_fine_structure(rng):
    smooth, grainy = rng.normal(size=(300, 1)), np.round(rng.normal(size=(300, 1)) * 3) / 3
    assert qd.mmd_test(smooth, grainy).pvalue > 0.05
    result = qd.mmd_test(smooth, grainy, bandwidths=(0.05, 0.2, 1))
    assert result.pvalue < 0.01
    assert result.gamma > 100


def test_the_witness_ranks_the_rows_that_differ(store, data):
    batch = data[0][:1000].copy()
    batch[:100] = batch[:100] * 0.1 + 2
    result = qd.mmd_test(store, batch)
    assert np.mean(np.argsort(result.witness(batch))[:100] < 100) > 0.9
    assert result.witness(store).shape == (2000,)


@pytest.mark.parametrize("n", [30, 700, 20_000])
def test_a_saved_reference_stands_in_for_its_store(n, store, rng, tmp_path):
    batch = rng.normal(size=(n, 4))
    direct, unbiased = qd.mmd_test(store, batch), qd.mmd(store, batch, unbiased=True)
    qd.Reference(store).save(tmp_path / "reference")
    shutil.rmtree(store.path)
    reference = qd.load_model(tmp_path / "reference")
    result = qd.mmd_test(reference, batch)
    assert result.statistic == pytest.approx(direct.statistic, rel=1e-4)
    assert result.threshold == pytest.approx(direct.threshold, rel=0.25)
    assert qd.mmd(batch, reference, unbiased=True) == pytest.approx(unbiased, abs=1e-7)
    assert qd.mmd_test(reference, batch + 1).pvalue == 0.001


def test_mismatched_samples_are_refused(store, data, tmp_path):
    other = qd.write_codes(
        data[0], tmp_path / "other", encoder=qd.QuantizedRFF(128, random_state=1)
    )
    for call in (qd.mmd, qd.mmd_test, qd.gram, lambda a, b: qd.mmd(a, qd.Reference(b))):
        with pytest.raises(qd.InputError, match="different encoder"):
            call(store, other)
    with pytest.raises(qd.InputError, match="same columns, got 4 and 3"):
        qd.mmd_test(data[0], data[0][:, :3])
    with pytest.raises(qd.InputError, match="one bandwidth"):
        qd.mmd_test(store, store, bandwidths=(1, 2))
    with pytest.raises(qd.InputError, match="empty"):
        qd.mmd(store, store[5:5])
