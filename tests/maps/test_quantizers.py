import math
import warnings

import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.maps.quantizers.public import scheme_of
from tests import slow

pytestmark = pytest.mark.filterwarnings("ignore:.*(overloads|drowns)")

GOLDEN, PLASTIC = (1 + 5**0.5) / 2, 1.324717957244746
Z = np.array([0.8, -0.3, 0.55, 0.1, -0.9, 0.4, 0.25, -0.65, 0.95, -0.15])


def fitted(quantizer, p, seed=0, rows=40):
    X = np.random.default_rng(seed).normal(size=(rows, 3))
    return qd.QuantizedRFF(p, quantizer=quantizer, gamma=1.0, random_state=seed).fit(X), X


def encode_cosines(quantizer, z, p):
    """Run the compiled packer on given cosines."""
    scheme = scheme_of(quantizer)
    turns = (np.arccos(z) / (2 * np.pi)).astype(np.float32)[:, None]
    codes = scheme.encode_tile([(0, turns)], np.zeros(1, np.uint32), scheme.bytes_per_row(p))
    codes = codes.copy()
    return codes, fitted(quantizer, p)[0].decode(codes)[0]


@pytest.mark.parametrize(
    ("quantizer", "indices", "decoded"),
    [
        (qd.SigmaDelta(1, 1, 5), "1011001011", [0.4472136, 0.4472136]),
        (qd.SigmaDelta(1, 2, 5), "1010101010", [0.3441236, -0.3441236]),
        (qd.Beta(1, 1.5, 5), "1010010011", [0.4270073, 0.5755315]),
        (qd.Beta(), "2222112022", [0.4067787, 0.4067787, -0.4067787, -0.1542954, 0.4067787]),
    ],
)
def test_worked_example(quantizer, indices, decoded):
    codes, found = encode_cosines(quantizer, Z, len(decoded))
    np.testing.assert_allclose(found, decoded, atol=2e-7)
    loop = slow.beta if isinstance(quantizer, qd.Beta) else slow.sigma_delta
    assert "".join(map(str, loop(Z, **quantizer.get_params())[0])) == indices
    if isinstance(quantizer, qd.Beta):
        assert "".join(map(str, slow.fields(codes, quantizer.bits, 10)[0])) == indices


def random_shaper(rng):
    bits, scale = int(rng.integers(1, 9)), ["stable", "stable", 1.0, 0.3][rng.integers(4)]
    if rng.random() < 0.2:
        bits, beta = min(bits, 3), [GOLDEN, PLASTIC][rng.integers(2)]
        return qd.Beta(bits, beta, int(rng.integers(3, 8)), scale), slow.beta
    if rng.random() < 0.4:
        return qd.Beta(bits, rng.uniform(1.05, 1.95), int(rng.integers(1, 13)), scale), slow.beta
    order, spacing = int(rng.integers(1, 5)), [None, 8][rng.integers(2)]
    block, reset = order * int(rng.integers(0, 6)) + 1, bool(rng.integers(2))
    scale = "stable" if scale == 1 and order > 1 else scale
    return qd.SigmaDelta(bits, order, block, scale, spacing, reset), slow.sigma_delta


@pytest.mark.parametrize("seed", range(120))
def test_noise_shaping_agrees_with_the_slow_loop(seed):
    rng = np.random.default_rng(seed)
    quantizer, loop = random_shaper(rng)
    # Few bits leave room for long rows, which cross from one panel of frequencies to the next.
    p = int(rng.integers(1, 9)) + (300 // quantizer.block if quantizer.bits <= 2 else 0)
    encoder, X = fitted(quantizer, p, seed, rows=20)
    assert encoder.bytes_per_row_ == math.ceil(p * quantizer.bits_per_component / 8)
    expected = [loop(z, **quantizer.get_params()) for z in encoder.rff(X).astype(float)]
    decoded = encoder.transform(X)
    wanted = np.array([row for _, row, _ in expected])
    same = np.isclose(decoded, wanted, rtol=0, atol=2e-6)
    if getattr(quantizer, "order", 1) > 2 and not quantizer.reset:
        # Feedback of order r sums float32 rounding r times, so a long row comes to follow another
        # path. That one must be as close to the unquantized values as the slow loop's.
        same, weights = same[:, :1], slow.sigma_delta_weights(quantizer.order, quantizer.block)
        exact = encoder.rff(X).reshape(20, p, -1) @ weights * (2 / p / (weights @ weights)) ** 0.5
        assert np.std(decoded - exact) == pytest.approx(np.std(wanted - exact), rel=0.15)
    # In float32, a value within rounding of a threshold may go the other way.
    assert same.all(axis=1).mean() >= 0.75
    if quantizer.scale == "stable":
        assert max(state for *_, state in expected) <= 1 / (2**quantizer.bits - 1) + 1e-9


@pytest.mark.parametrize("bits", [1, 2, 5, 8])
def test_compiled_state_stays_within_its_bound(bits):
    """A block's error is β^−λ times its last state, and for first-order Sigma-Delta the state."""
    for quantizer, weights, last in [
        (qd.Beta(bits, 1.7, 4), 1.7 ** -np.arange(1, 5), 1.7**-4 * (2**bits - 1) / (2**bits - 1.7)),
        (qd.SigmaDelta(bits, 1, 6, reset=True), np.ones(6), 1.0),
    ]:
        encoder, X = fitted(quantizer, 200, rows=300)
        exact = encoder.rff(X).reshape(300, 200, -1) @ weights
        states = np.abs(encoder.transform(X) * 10 * np.linalg.norm(weights) - exact) / last
        assert 0.95 < states.max() * (2**bits - 1) < 1.01


@pytest.mark.slow
def test_dither_is_a_uniform_first_state():
    settings = {"bits": 2, "order": 1, "block": 3, "scale": "stable", "spacing": None}
    encoder, X = fitted(qd.SigmaDelta(**settings, dither=True), 6, rows=150)
    starts, found = np.linspace(-1 / 3, 1 / 3, 81), []
    for z, row in zip(encoder.rff(X).astype(float), encoder.transform(X), strict=True):
        rows = [
            slow.sigma_delta(z, **settings, reset=False, dither=True, first_state=u)[1]
            for u in starts
        ]
        found += (
            [starts[fits].mean()] if (fits := np.isclose(rows, row, atol=1e-5).all(1)).any() else []
        )
    assert len(found) > 140
    assert np.std(found) == pytest.approx(1 / 3 / 3**0.5, rel=0.2)


@pytest.mark.parametrize(
    ("bits", "beta", "block", "count", "width"),
    [
        (1, GOLDEN, 8, 88, 7),
        (1, GOLDEN, 12, 609, 10),
        (2, GOLDEN, 5, 142, 8),
        (1, PLASTIC, 10, 196, 8),
    ],
)
def test_short_codes_are_ranks_among_the_distinct_values(bits, beta, block, count, width):
    quantizer, values = qd.Beta(bits, beta, block), slow.distinct_values(bits, beta, block)
    assert len(values) == count
    assert quantizer.bits_per_component == width == math.ceil(math.log2(len(values)))
    encoder, X = fitted(quantizer, 5, rows=10)
    indices = [slow.beta(z, bits, beta, block, "stable")[0] for z in encoder.rff(X).astype(float)]
    sums = np.reshape(indices, (10, 5, block)) @ beta ** -np.arange(1.0, block + 1)
    np.testing.assert_allclose(values[slow.fields(encoder.encode(X), width, 5)], sums, atol=1e-9)


def lloyd_levels(bits):
    z = np.cos(np.linspace(np.pi, 0, 200_001))
    sums, levels = np.r_[0, np.cumsum(z)], np.linspace(-1, 1, 2**bits)
    for _ in range(3000):
        cuts = np.r_[0, np.searchsorted(z, (levels[1:] + levels[:-1]) / 2), len(z)]
        levels = np.diff(sums[cuts]) / np.diff(cuts)
    return levels


@pytest.mark.parametrize("bits", range(1, 9))
def test_memoryless_quantizers_follow_their_definitions(bits):
    p, top = 301, 2**bits - 1
    encoder, X = fitted(qd.Nearest(bits), p)
    z = encoder.rff(X).astype(float)
    rounded = np.vectorize(slow.nearest_index)(z, bits)
    assert np.mean(slow.fields(encoder.encode(X), bits, p) == rounded) > 0.999
    unit = math.sqrt((1 if bits == 1 else 2) / p)
    assert (
        np.isclose(encoder.transform(X), unit * slow.level(rounded, bits), atol=1e-6).mean() > 0.999
    )

    errors = fitted(qd.Stochastic(bits), p)[0].transform(X) * math.sqrt(p / 2) - z
    assert np.abs(errors).max() < 2.001 / top
    assert abs(np.mean(errors * z)) < 0.02 / top

    decoded = fitted(qd.LloydMax(bits), p)[0].transform(X) * math.sqrt(p / 2)
    assert np.mean(decoded * z) / np.mean(z * z) == pytest.approx(1, abs=0.02)
    assert (np.diff(decoded.ravel()[np.argsort(z, axis=None)]) < 0).mean() < 0.001
    if bits <= 4:
        levels = lloyd_levels(bits)
        chosen = levels[np.abs(z[..., None] - levels).argmin(axis=-1)]
        grid = np.cos(np.linspace(0, np.pi, 100_001))
        gain = 2 * np.mean(grid * levels[np.abs(grid[:, None] - levels).argmin(axis=1)])
        assert np.isclose(decoded, chosen / gain, atol=1e-3).mean() > 0.998
    else:
        assert qd.LloydMax(bits).noise < qd.Nearest(bits).noise

    encoder, X = fitted(qd.Phase(bits), 2 * p)
    state = encoder._map.state
    turns = (X - state["center"]) * state["scale"] @ state["frequencies"] + state["phases"]
    angles = np.round(turns * 2**bits) * 2 * np.pi / 2**bits
    gain = math.sin(math.pi / 2**bits) / (math.pi / 2**bits)
    pairs = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(X), -1) / gain / math.sqrt(p)
    assert np.isclose(encoder.transform(X), pairs, atol=1e-6).mean() > 0.999


def test_lloyd_max_has_the_known_levels():
    np.testing.assert_allclose(lloyd_levels(2)[2:], [0.2972, 0.8541], atol=1e-4)
    values = scheme_of(qd.LloydMax(2)).codebook.table[2:, 0]
    assert values[0] / values[1] == pytest.approx(0.2972 / 0.8541, abs=1e-4)


def test_unquantized_stores_the_cosines():
    encoder, X = fitted(qd.Unquantized(), 300)
    state = encoder._map.state
    turns = (X - state["center"]) * state["scale"] @ state["frequencies"] + state["phases"]
    np.testing.assert_allclose(encoder.encode(X).view("<f4"), np.cos(2 * np.pi * turns), atol=1e-5)
    np.testing.assert_allclose(encoder.transform(X), encoder.rff(X) / 150**0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("quantizer", "bits", "gain", "noise"),
    [
        (qd.Unquantized(), 32, 1, 0),
        (qd.Nearest(1), 1, 8**0.5 / np.pi, np.pi**2 / 8 - 1),
        (qd.Stochastic(1), 1, 1, 1),
        (qd.Phase(4), 2, 1, np.sinc(1 / 16) ** -2 - 1),
        (qd.Beta(1, 1.9, 12), 12, 1, 3e-5),
        (qd.Beta(1, 1.5, 4), 4, 0.98, 0.12),
        (qd.SigmaDelta(1, 1, 15), 4, 1, 4 / 45),
        (qd.SigmaDelta(1, 1, 15, reset=True), 4, 1, 2 / 45),
    ],
)
def test_bits_gain_and_noise(quantizer, bits, gain, noise):
    assert quantizer.bits_per_component == bits
    assert quantizer.gain == pytest.approx(gain, abs=0.02)
    assert quantizer.noise == pytest.approx(noise, rel=0.15, abs=1e-9)


def test_the_gain_is_measured_on_the_very_numbers_that_codes_decode_to():
    rng = np.random.default_rng(0)
    plain = [kind(bits) for kind in (qd.Phase, qd.LloydMax, qd.Nearest) for bits in range(2, 9)]
    for quantizer in (qd.Unquantized(), *plain, *(random_shaper(rng)[0] for _ in range(30))):
        encoder, X = fitted(quantizer, 38)
        codebook, codes = scheme_of(quantizer).codebook, encoder.encode(X)
        codebook.decode(codes, compiled := np.empty((len(X), 38), np.float32))
        np.testing.assert_array_equal(codebook.decode_with_numpy(codes, 38), compiled, strict=True)


def test_only_poor_settings_get_a_warning():
    with pytest.warns(UserWarning, match="drowns the signal.*more bits"):
        fitted(qd.Beta(1, 1.9, 2), 8)
    with pytest.warns(UserWarning, match="overloads.*scale='stable'"):
        fitted(qd.Beta(1, 1.9, 12, scale=2), 8)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for kind in (qd.Beta, qd.SigmaDelta, qd.Stochastic, qd.Nearest, qd.LloydMax, qd.Phase):
            fitted(kind(), 8)


@pytest.mark.parametrize("quantizer", [qd.Stochastic(), qd.SigmaDelta(dither=True)])
def test_noise_depends_on_a_rows_values_and_not_on_its_position(quantizer):
    encoder, X = fitted(quantizer, 64, rows=600)
    assert (encoder.encode(X[::-1])[::-1] == encoder.encode(X)).all(axis=1).mean() > 0.99
    assert (encoder.encode(X + 1e-9) == encoder.encode(X)).all(axis=1).mean() < 0.3


@pytest.mark.parametrize(
    ("quantizer", "message"),
    [
        (qd.Beta(bits=9), "bits must be a whole number from 1 to 8, got 9"),
        (qd.Phase(bits=2.0), "bits must be a whole number"),
        (qd.Beta(beta=2), "beta must be .* below 2, got 2"),
        (qd.Beta(scale="safe"), "scale must be 'stable'"),
        (qd.Beta(block=10**6), "block must be"),
        (qd.Beta(8, GOLDEN, 40), "table entries.*shorter block"),
        (qd.SigmaDelta(order=3, block=15), "nearest valid blocks are 13 and 16"),
        (qd.SigmaDelta(order=2, dither=True), "dither=True needs order=1"),
        (qd.SigmaDelta(order=2, spacing=1), "No input scale is stable"),
        (qd.SigmaDelta(8, 5, 101), "bits a component"),
        (qd.Phase(), "must be even, got 7"),
        ("beta", "quantizer must be"),
    ],
)
def test_wrong_settings_are_refused(quantizer, message):
    with pytest.raises(qd.InputError, match=message):
        fitted(quantizer, 7)
