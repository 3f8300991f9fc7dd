"""Randomness as a pure function of a seed and of values, so that it ignores how work is split."""

from typing import TypeAlias

import numpy as np
import scipy.sparse

from qrff_dask.errors import whole_number
from qrff_dask.native.jit import inline

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array
"""A block of rows in memory."""


def mix(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Hash whole numbers to uint64, one to one, with the finalizer of SplitMix64."""
    x = numbers.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def row_keys(X: Matrix, seed: int) -> np.ndarray:
    """Return a uint64 hash of each row's values, which is the same for dense and sparse rows."""

    def cell_hashes(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        bits = np.ascontiguousarray(values, np.float64).view(np.uint64)
        return mix(bits ^ mix(columns, seed), seed) * (values != 0)

    if isinstance(X, np.ndarray):
        return mix(cell_hashes(X, np.arange(X.shape[1])).sum(axis=1), seed)
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(cell_hashes(X.data, X.indices))])
    return mix(np.diff(running[X.indptr]), seed)


def shuffled_positions(indices: np.ndarray, n: int, seed: int) -> np.ndarray:
    """Return where `indices` land in a seeded shuffle of range(n) that is never held in memory."""
    # A Feistel network permutes the numbers below the next even power of two. It is applied again
    # to each result that is n or more, until all are below n ("cycle walking").
    half_bits = max(4, -(-(n - 1).bit_length() // 2))
    shift, mask = np.uint64(half_bits), np.uint64((1 << half_bits) - 1)
    tables = [mix(np.arange(1 << half_bits), seed * 8 + step) & mask for step in range(6)]
    positions = indices.astype(np.uint64)
    unfinished = np.arange(len(positions))
    while len(unfinished):
        left, right = positions[unfinished] >> shift, positions[unfinished] & mask
        for table in tables:
            left, right = right, left ^ table[right.view(np.int64)]
        positions[unfinished] = left << shift | right
        unfinished = unfinished[positions[unfinished] >= n]
    return positions.view(np.int64)


@inline
def uniform(key: np.uint32, counter: int) -> np.float32:
    """Return draw number `counter`, from [0, 1), of the row that has this key."""
    u = np.uint32
    x = u(key ^ u(counter * 0x9E3779B1))
    x = u(u(x ^ (x >> u(16))) * u(0x7FEB352D))
    x = u(u(x ^ (x >> u(15))) * u(0x846CA68B))
    return np.float32(np.int32(x >> u(8))) * np.float32(2.0**-24)


def seed_of(random_state: object) -> int:
    """Return a whole number to use as a seed, from any of the forms that `random_state` takes."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**32, dtype=np.int64))
    return whole_number("random_state, if not None or a generator,", random_state, 0, 2**63)
