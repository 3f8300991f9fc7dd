"""The quantizers as slow float64 loops, sharing no code with the package."""

import itertools
import math

import numpy as np


def nearest_index(w, bits):
    top = 2**bits - 1
    return min(max(math.floor((w + 1) * top / 2 + 0.5), 0), top)


def level(k, bits):
    return (2 * k - (2**bits - 1)) / (2**bits - 1)


def condensed(indices, weights, bits, scale):
    blocks = np.reshape([level(k, bits) for k in indices], (-1, len(weights)))
    return math.sqrt(2 / len(blocks)) * (blocks @ weights) / (scale * np.linalg.norm(weights))


def beta(z, bits, beta, block, scale):
    """The level indices, the decoded row and the largest state."""
    s = (2**bits - beta) / (2**bits - 1) if scale == "stable" else scale
    indices, largest = [], 0
    for i, value in enumerate(z):
        if i % block == 0:
            u = 0
        w = s * value + beta * u
        indices.append(nearest_index(w, bits))
        u = w - level(indices[-1], bits)
        largest = max(largest, abs(u))
    weights = np.array([beta**-i for i in range(1, block + 1)])
    return indices, condensed(indices, weights, bits, s), largest


def sigma_delta(z, bits, order, block, scale, spacing, reset, dither, first_state=0.0):
    spacing = spacing or (6 if bits == 1 else 3)
    lags = [spacing * j * j + 1 for j in range(order)]
    taps = [math.prod(n / (n - lag) for n in lags if n != lag) for lag in lags]
    s = (2**bits - sum(map(abs, taps))) / (2**bits - 1) if scale == "stable" else scale
    indices, state, largest = [], {-1: first_state}, 0
    for i, value in enumerate(z):
        if reset and i and i % block == 0:
            state = {}
        w = s * value + sum(d * state.get(i - n, 0) for d, n in zip(taps, lags, strict=True))
        indices.append(nearest_index(w, bits))
        state[i] = w - level(indices[-1], bits)
        largest = max(largest, abs(state[i]))
    return indices, condensed(indices, sigma_delta_weights(order, block), bits, s), largest


def sigma_delta_weights(order, block):
    weights = np.ones(1)
    for _ in range(order):
        weights = np.convolve(weights, np.ones((block - 1) // order + 1))
    return weights


def distinct_values(bits, beta, block):
    words = np.array(list(itertools.product(range(2**bits), repeat=block)))
    values = np.sort(words @ beta ** -np.arange(1.0, block + 1))
    return values[np.r_[True, np.diff(values) > 1e-9]]


def fields(codes, width, count):
    """The first `count` little-endian numbers of `width` bits in each row."""
    bits = np.unpackbits(codes, axis=1, bitorder="little")[:, : width * count]
    return bits.reshape(len(codes), count, width) @ (1 << np.arange(width))
