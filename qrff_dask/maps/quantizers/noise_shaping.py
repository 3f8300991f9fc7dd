"""`Beta` and `SigmaDelta`, which add each rounding error to the cosines that follow.

A block of level indices is then summed with weights under which most of the errors cancel, and
makes one component. The frequencies of a row must be taken in order, so the loops are vectorized
across the rows of a tile. docs/quantizers.md gives the formulas.
"""

import math
from functools import partial

import numpy as np

from qrff_dask import limits
from qrff_dask.errors import InputError, flag, real_number, whole_number
from qrff_dask.maps.quantizers.scheme import Scheme, top_level
from qrff_dask.native.arrays import Doubles, Floats, Ints
from qrff_dask.native.decoding import Codebook
from qrff_dask.native.hashing import mix, uniform
from qrff_dask.native.jit import loop
from qrff_dask.native.packing import (
    MAX_PENDING_BITS,
    Panel,
    PanelFields,
    flush,
    flush_if_due,
    round_with_feedback,
    shift_factor,
)
from qrff_dask.native.vectors import prefer_wide

_MAX_TRANSITIONS = 2**24


def _resolve_scale(scale: object, stable: float) -> float:
    if not isinstance(scale, str):
        return real_number("scale", scale, 0)
    if scale != "stable":
        raise InputError(f"scale must be 'stable' or a positive number, got {scale!r}.")
    return stable


def beta_scheme(bits: int, beta: float, block: int, scale: float | str) -> Scheme:
    top = top_level(bits)
    beta = real_number("beta", beta, 1, 2)
    block = whole_number("block", block, 1, limits.BLOCK)
    stable = (top + 1 - beta) / top
    scale = _resolve_scale(scale, stable)
    weights = beta ** -np.arange(1.0, block + 1)
    # A component is `offset` plus `step` times the weighted sum of its block's level indices.
    unit = 1 / (scale * np.linalg.norm(weights))
    step, offset = 2 * unit / top, -unit * weights.sum()

    # If βᵏ = β + 1, different blocks have equal sums, and the sum's rank takes fewer bits.
    degree = next((k for k in range(2, block) if abs(beta**k - beta - 1) < 1e-9), None)
    if degree:
        transitions, starts, sums = _rank_automaton(weights, degree, top)
        codebook = Codebook.from_values(sums * step + offset)
        pack = partial(_pack_ranks, codebook.symbol_bits, transitions, starts, top, beta, scale)
    else:
        bit_weights = np.outer(weights * step, 2.0 ** np.arange(bits)).ravel()
        codebook = Codebook.from_bit_weights(bit_weights, offset)
        pack = partial(pack_levels, bits, block, beta, scale)
    return Scheme(pack, codebook, weights, overloaded=scale > stable)


@loop
def pack_levels(bits: int, block: int, beta: float, scale: float, fields: PanelFields) -> None:
    """Store every level index, feeding β times each error forward within its block."""
    panel = Panel(*fields)
    top, state = (1 << bits) - 1, panel.state[0]
    for f in range(len(panel.turns)):
        feedback = beta if (panel.first + f) % block else 0.0
        round_with_feedback(panel, f, scale, top, feedback, state, shift_factor(f, bits))
        flush_if_due(panel, f, bits)


def _rank_automaton(
    weights: np.ndarray, degree: int, top: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an automaton that reads a block's level indices and ends at the rank of their sum.

    Its state is the rank of the weighted sum so far among all that are possible. Each position of
    the block has a table, in which entry state·(top + 1) + index is the next state. The results are
    these tables end to end, the start of each, and the distinct sums of whole blocks in order.
    """
    # Equal sums are found exactly, not by comparing floats. These random integers obey the one
    # relation that the powers of β do, so their sums are equal exactly where the real sums are.
    tags = [int(word) for word in mix(np.arange(degree), 0)]
    while len(tags) < len(weights):
        tags.append((tags[-degree] + tags[1 - degree]) % 2**64)
    levels = np.arange(top + 1, dtype=np.uint64)
    tag_sums, sums = np.zeros(1, np.uint64), np.zeros(1)
    tables: list[np.ndarray] = []
    for weight, tag in zip(weights, reversed(tags), strict=True):
        limits.within(
            "table entries for the short codes of this beta",
            sum(map(len, tables)) + len(sums) * len(levels),
            _MAX_TRANSITIONS,
            "Use a shorter block, fewer bits, or a beta rounded to four decimals.",
        )
        extended = (tag_sums[:, None] + levels * np.uint64(tag)).ravel()
        tag_sums, examples, inverse = np.unique(extended, return_index=True, return_inverse=True)
        sums = (sums[:, None] + levels * weight).ravel()[examples]
        order = np.argsort(sums, kind="stable")
        tag_sums, sums = tag_sums[order], sums[order]
        tables.append(np.argsort(order)[inverse].astype(np.float32))
    return np.concatenate(tables), np.cumsum([0, *map(len, tables[:-1])]), sums


@loop
def _pack_ranks(
    width: int,
    transitions: Floats,
    starts: Ints,
    top: int,
    beta: float,
    scale: float,
    fields: PanelFields,
) -> None:
    """Store each block's rank in `width` bits. `pending` holds the state of `_rank_automaton`."""
    panel = Panel(*fields)
    pending = panel.pending
    for f in range(len(panel.turns)):
        component, position = divmod(panel.first + f, starts.size)
        for r in range(pending.size):
            pending[r] *= np.float32(top + 1)
        feedback = beta if position else 0.0
        round_with_feedback(panel, f, scale, top, feedback, panel.state[0], np.float32(1))
        for r in range(pending.size):
            pending[r] = transitions[np.uint64(starts[position] + np.int32(pending[r]))]
        if position == starts.size - 1:
            flush(panel, component * width, width)


def sigma_delta_scheme(
    bits: int,
    order: int,
    block: int,
    scale: float | str,
    spacing: int | None,
    reset: bool,
    dither: bool,
) -> Scheme:
    top = top_level(bits)
    order = whole_number("order", order, 1, MAX_PENDING_BITS)
    reset, dither = flag("reset", reset), flag("dither", dither)
    if dither and order != 1:
        raise InputError(f"dither=True needs order=1, got order={order}. Drop one of them.")
    weights = _sigma_delta_weights(order, whole_number("block", block, 1, limits.BLOCK), top)

    # The feedback is the sum of the errors from `lags` frequencies back, times `taps`.
    if spacing is None:
        spacing = 6 if top == 1 else 3
    lags = whole_number("spacing", spacing, 1, 64) * np.arange(order) ** 2 + 1
    taps = np.array([math.prod(n / (n - lag) for n in lags if n != lag) for lag in lags], float)
    stable = (top + 1 - np.abs(taps).sum()) / top
    scale = _resolve_scale(scale, stable)
    if scale <= 0:
        raise InputError(
            f"No input scale is stable at order={order}, bits={bits} and "
            f"spacing={spacing}. Use a wider spacing or more bits."
        )

    width = int(top * weights.sum()).bit_length()
    unit = 1 / (scale * np.linalg.norm(weights))
    bit_weights = 2.0 ** np.arange(width) * 2 * unit / top
    return Scheme(
        pack=partial(_pack_sums, width, top, scale, weights, lags, taps, reset, dither),
        codebook=Codebook.from_bit_weights(bit_weights, -unit * weights.sum()),
        weights=weights,
        state_rows=1 if order == 1 else int(lags[-1]) + 1,
        needs_keys=dither,
        overloaded=scale > stable,
    )


def _sigma_delta_weights(order: int, block: int, top: int) -> np.ndarray:
    """Return the `block` coefficients of (1 + t + … + tⁿ) to the power of `order`."""
    n, remainder = divmod(block - 1, order)
    if remainder:
        raise InputError(
            f"At order={order}, block − 1 must be a multiple of {order}, got block={block}. "
            f"The nearest valid blocks are {block - remainder} and {block - remainder + order}."
        )
    limits.within(
        "bits a component",
        (top * (n + 1) ** order).bit_length(),
        MAX_PENDING_BITS,
        "A float32 component holds no more. Use a shorter block, a lower order or fewer bits.",
    )
    return np.polynomial.polynomial.polypow(np.ones(n + 1), order, maxpower=None)


@loop
def _pack_sums(
    width: int,
    top: int,
    scale: float,
    weights: Doubles,
    lags: Ints,
    taps: Doubles,
    reset: bool,
    dither: bool,
    fields: PanelFields,
) -> None:
    """Store the weighted sum of each block's level indices, a whole number, in `width` bits.

    `state` is a ring buffer of the latest errors, in which 1/2 stands for no error. At order 1 its
    one row is the feedback itself. At higher orders the feedback is first summed into the row that
    the new error will replace.
    """
    panel = Panel(*fields)
    prefer_wide()
    state = panel.state
    ring_size, rows = state.shape
    for f in range(len(panel.turns)):
        i = panel.first + f
        component, position = divmod(i, weights.size)
        n_errors = position if reset else i  # Only this many earlier errors count.
        current = state[i % ring_size]
        feedback = 1.0 if n_errors else 0.0
        if dither and i == 0:
            feedback = 1.0
            for r in range(rows):
                current[r] = uniform(panel.keys[r], 0)
        elif ring_size > 1:
            feedback = 1.0
            for r in range(rows):
                current[r] = 0.5
            for j in range(lags.size):
                if lags[j] <= n_errors:
                    past, tap = state[(i - lags[j]) % ring_size], np.float32(taps[j])
                    for r in range(rows):
                        current[r] += tap * (past[r] - np.float32(0.5))
        round_with_feedback(panel, f, scale, top, feedback, current, np.float32(weights[position]))
        if position == weights.size - 1:
            flush(panel, component * width, width)
