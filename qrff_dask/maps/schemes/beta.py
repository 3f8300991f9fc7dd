"""Distributed noise shaping."""

from functools import partial

import numpy as np

from qrff_dask import limits
from qrff_dask.errors import real_number, whole_number
from qrff_dask.maps.scheme import PACK_ARGUMENTS, Scheme, top_level
from qrff_dask.native.hashing import mix
from qrff_dask.native.jit import loop, read_only
from qrff_dask.native.packing import Codebook, flush, flush_gathered, gather_factor
from qrff_dask.native.shaping import input_scale, shape

_MOST_TRANSITIONS = 2**24


def scheme(bits: int, beta: float, block: int, scale: float | str) -> Scheme:
    top = top_level(bits)
    bits = top.bit_length()
    beta = real_number("beta", beta, 1, 2)
    block = whole_number("block", block, 1, limits.BLOCK)
    stable = (top + 1 - beta) / top
    scale = input_scale(scale, stable)
    weights = beta ** -np.arange(1.0, block + 1)
    unit = 1 / (scale * np.linalg.norm(weights))
    step, offset = 2 * unit / top, -unit * weights.sum()

    degree = next((k for k in range(2, block) if abs(beta**k - beta - 1) < 1e-9), None)
    if degree:
        transitions, starts, sums = _distinct_values(weights, degree, top)
        codebook = Codebook.of_values(sums * step + offset)
        pack = partial(_pack_ranks, codebook.symbol_bits, transitions, starts, top, beta, scale)
    else:
        bit_weights = np.outer(weights * step, 2.0 ** np.arange(bits)).ravel()
        codebook = Codebook.of_bit_weights(bit_weights, offset)
        pack = partial(pack_levels, bits, block, beta, scale)
    return Scheme(pack, codebook, weights, overloaded=scale > stable)


def _distinct_values(
    weights: np.ndarray, degree: int, top: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An automaton that reads a block's level indices and ends at the rank of their value.

    Returns the transitions of all places end to end, where each place's start, and the values.
    """
    # Equal values are found exactly, not by comparing floats: these random words obey the one
    # relation that the powers of β do, so sums of them are equal just where the values are.
    labels = [int(word) for word in mix(np.arange(degree), 0)]
    while len(labels) < len(weights):
        labels.append((labels[-degree] + labels[1 - degree]) % 2**64)
    levels = np.arange(top + 1, dtype=np.uint64)
    names, sums = np.zeros(1, np.uint64), np.zeros(1)
    tables: list[np.ndarray] = []
    for weight, label in zip(weights, reversed(labels), strict=True):
        limits.within(
            "table entries for the short codes of this beta",
            sum(map(len, tables)) + len(names) * len(levels),
            _MOST_TRANSITIONS,
            "Use a shorter block, fewer bits, or a beta rounded to four decimals.",
        )
        longer = (names[:, None] + levels * np.uint64(label)).ravel()
        names, example, found = np.unique(longer, return_index=True, return_inverse=True)
        sums = (sums[:, None] + levels * weight).ravel()[example]
        order = np.argsort(sums, kind="stable")
        names, sums = names[order], sums[order]
        tables.append(np.argsort(order)[found].astype(np.float32))
    return np.concatenate(tables), np.cumsum([0, *map(len, tables[:-1])]), sums


@loop("int64", "int64", "float64", "float64", *PACK_ARGUMENTS)
def pack_levels(
    bits: int,
    block: int,
    beta: float,
    scale: float,
    turns: np.ndarray,
    first: int,
    keys: np.ndarray,
    pending: np.ndarray,
    state: np.ndarray,
    words: np.ndarray,
) -> None:
    """Store every level index. Blocks of one make this plain rounding."""
    for f in range(len(turns)):
        feedback = beta if (first + f) % block else 0.0
        shape(turns[f], scale, (1 << bits) - 1, feedback, state[0], gather_factor(f, bits), pending)
        flush_gathered(pending, f, len(turns), first, bits, words)


@loop(
    "int64",
    read_only("float32"),
    read_only("int64"),
    "int64",
    "float64",
    "float64",
    *PACK_ARGUMENTS,
)
def _pack_ranks(
    width: int,
    transitions: np.ndarray,
    starts: np.ndarray,
    top: int,
    beta: float,
    scale: float,
    turns: np.ndarray,
    first: int,
    keys: np.ndarray,
    pending: np.ndarray,
    state: np.ndarray,
    words: np.ndarray,
) -> None:
    for f in range(len(turns)):
        component, place = divmod(first + f, starts.size)
        for r in range(pending.size):
            pending[r] *= np.float32(top + 1)
        shape(turns[f], scale, top, beta if place else 0.0, state[0], np.float32(1), pending)
        for r in range(pending.size):
            pending[r] = transitions[np.uint64(starts[place] + np.int32(pending[r]))]
        if place == starts.size - 1:
            flush(pending, component * width, width, words)
