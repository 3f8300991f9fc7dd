import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import pdist
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel

import qrff_dask as qd
from qrff_dask.native.hashing import shuffled_positions

CLOSED_FORMS = {
    "rbf": lambda X, gamma: rbf_kernel(X, gamma=gamma),
    "laplacian": lambda X, gamma: laplacian_kernel(X, gamma=gamma),
    "cauchy": lambda X, gamma: np.prod(1 / (1 + gamma * (X[:, None] - X) ** 2), axis=2),
    "matern": lambda X, gamma: Matern(1 / np.sqrt(2 * gamma), nu=2.5)(X),
}
ALLOWED = [(kernel, "gaussian") for kernel in CLOSED_FORMS] + [
    (kernel, projection)
    for kernel in ("rbf", "matern")
    for projection in ("orthogonal", "hadamard")
]


def rms_error(Z, K):
    return np.sqrt(np.mean((Z @ Z.T - K)[np.triu_indices(len(K), 1)] ** 2))


@pytest.mark.parametrize("d", [3, 130])
@pytest.mark.parametrize(("kernel", "projection"), ALLOWED)
def test_estimates_match_the_closed_form_and_not_twice_gamma(kernel, projection, d, rng):
    X = rng.normal(size=(60, d)) * rng.uniform(0.2, 1, (60, 1))
    encoder = qd.QuantizedRFF(8192, kernel=kernel, nu=2.5, projection=projection, gamma=0.7 / d)
    Z = encoder.fit_transform(X)
    assert rms_error(Z, CLOSED_FORMS[kernel](X, 0.7 / d)) < 0.02
    assert rms_error(Z, CLOSED_FORMS[kernel](X, 1.4 / d)) > 0.1
    assert qd.diagnose(X, encoder=encoder).rms_error < 0.02


@pytest.mark.parametrize(
    "quantizer",
    [
        qd.SigmaDelta(),
        qd.SigmaDelta(2, 2, 7),
        qd.Stochastic(2),
        qd.LloydMax(),
        qd.Phase(),
        qd.Nearest(4),
    ],
)
def test_every_quantizer_estimates_the_kernel(quantizer, rng):
    X = rng.normal(size=(60, 5))
    Z = qd.QuantizedRFF(4096, quantizer=quantizer, gamma=0.1).fit_transform(X)
    assert (
        rms_error(Z, rbf_kernel(X, gamma=0.1)) < 0.03 < rms_error(Z, rbf_kernel(X, gamma=0.2)) / 4
    )


@pytest.mark.parametrize("d", [5, 100, 256, 300, 784, 1100])
def test_the_structured_map_is_three_signed_hadamard_matrices(d, rng):
    X = rng.normal(size=(70, d))
    encoder = qd.QuantizedRFF(1100, projection="hadamard").fit(X)
    state = encoder._map.state
    signs, width = state["signs"], state["signs"].shape[1]
    H = scipy.linalg.hadamard(width, float)
    spread = np.pad((X - state["center"]) * state["scale"], ((0, 0), (0, width - d))) * signs[0] @ H
    runs = [(spread * a @ H) * b @ H for a, b in zip(signs[1::2], signs[2::2], strict=True)]
    turns = np.hstack(runs)[:, :2200] * state["radii"] + state["phases"]
    np.testing.assert_allclose(encoder.rff(X), np.cos(2 * np.pi * turns), atol=3e-5)


@pytest.mark.parametrize("offset", [1e9, [0, 1.7e9, 0]])
def test_a_large_offset_costs_nothing(offset, rng):
    X = rng.normal(size=(100, 3))
    plain, moved = (qd.QuantizedRFF(gamma=0.3).fit_transform(rows) for rows in (X, X + offset))
    assert rms_error(moved, plain @ plain.T) < rms_error(plain, rbf_kernel(X, gamma=0.3)) / 20


def test_gamma_rules(rng):
    X = rng.normal([0, 5, 9], [1, 2, 3], (400, 3))

    def gamma(**settings):
        return qd.QuantizedRFF(8, **settings).fit(X).gamma_

    assert gamma() == pytest.approx(1 / (3 * X.var()))
    assert gamma(standardize=True) == pytest.approx(1 / 3)
    assert gamma(kernel="laplacian") == pytest.approx(1 / (3 * X.std()))
    assert gamma(gamma="median") == pytest.approx(1 / np.median(pdist(X, "sqeuclidean")))
    assert gamma(gamma="median", kernel="laplacian") == pytest.approx(
        1 / np.median(pdist(X, "cityblock"))
    )
    assert qd.QuantizedRFF(8).fit(np.full((5, 2), 0.1)).gamma_ == 1


def test_the_median_rule_draws_from_the_whole_of_sorted_input(rng):
    X = np.sort(rng.normal(size=(50_000, 1)), axis=0)
    expected = 1 / np.median(pdist(X[::25], "sqeuclidean"))
    assert qd.QuantizedRFF(8, gamma="median").fit(X).gamma_ == pytest.approx(expected, rel=0.15)


def test_a_gamma_for_each_column_and_standardizing(rng):
    X, gamma = rng.normal(size=(60, 3)) * [1, 100, 0], np.array([0.1, 0.5, 2])
    Z = qd.QuantizedRFF(8192, gamma=gamma, standardize=True).fit_transform(X)
    assert rms_error(Z, rbf_kernel(X[:, :2] / X[:, :2].std(0) * gamma[:2] ** 0.5, gamma=1)) < 0.02


def test_a_users_sampler(rng):
    X = rng.normal(size=(60, 1))
    encoder = qd.QuantizedRFF(8192, kernel=lambda rng, shape, g: rng.uniform(-g, g, shape), gamma=2)
    assert rms_error(encoder.fit_transform(X), np.sinc(2 * (X - X.T) / np.pi)) < 0.02
    with pytest.raises(qd.InputError, match="must return finite numbers of shape"):
        qd.QuantizedRFF(kernel=lambda rng, shape, g: np.ones(3)).fit(X)


def test_the_automatic_projection():
    def chosen(d, **settings):
        return qd.QuantizedRFF(512, **settings).fit(np.eye(2, d)).projection_

    assert (chosen(16), chosen(784)) == ("orthogonal", "hadamard")
    assert chosen(784, kernel="laplacian") == "gaussian"
    with pytest.raises(qd.InputError, match="needs a radial kernel"):
        chosen(16, kernel="cauchy", projection="orthogonal")


@pytest.mark.parametrize("n", [1, 2, 255, 1000, 70_000])
def test_the_unstored_shuffle_is_a_permutation(n):
    positions = shuffled_positions(np.arange(n), n, 3)
    assert np.array_equal(np.sort(positions), np.arange(n))
    assert np.array_equal(shuffled_positions(np.arange(n // 2, n), n, 3), positions[n // 2 :])
    if n > 100:
        assert abs(np.corrcoef(positions, np.arange(n))[0, 1]) < 4 / n**0.5
