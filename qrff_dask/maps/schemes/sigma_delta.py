"""Sigma-Delta quantization of any order."""

import math
from functools import partial

import numpy as np

from qrff_dask import limits
from qrff_dask.errors import InputError, flag, whole_number
from qrff_dask.maps.scheme import PACK_ARGUMENTS, Scheme, top_level
from qrff_dask.native.hashing import uniform
from qrff_dask.native.jit import loop, read_only
from qrff_dask.native.packing import EXACT_BITS, Codebook, flush
from qrff_dask.native.shaping import input_scale, shape
from qrff_dask.native.vectors import prefer_wide


def scheme(
    bits: int,
    order: int,
    block: int,
    scale: float | str,
    spacing: int | None,
    reset: bool,
    dither: bool,
) -> Scheme:
    top = top_level(bits)
    order = whole_number("order", order, 1, EXACT_BITS)
    reset, dither = flag("reset", reset), flag("dither", dither)
    if dither and order != 1:
        raise InputError(f"dither=True needs order=1, got order={order}. Drop one of them.")
    weights = _weights(order, whole_number("block", block, 1, limits.BLOCK), top)

    if spacing is None:
        spacing = 6 if top == 1 else 3
    lags = whole_number("spacing", spacing, 1, 64) * np.arange(order) ** 2 + 1
    taps = np.array([math.prod(n / (n - lag) for n in lags if n != lag) for lag in lags], float)
    stable = (top + 1 - np.abs(taps).sum()) / top
    scale = input_scale(scale, stable)
    if scale <= 0:
        raise InputError(
            f"No input scale is stable at order={order}, bits={bits} and "
            f"spacing={spacing}. Use a wider spacing or more bits."
        )

    width = int(top * weights.sum()).bit_length()
    unit = 1 / (scale * np.linalg.norm(weights))
    codebook = Codebook.of_bit_weights(
        2.0 ** np.arange(width) * 2 * unit / top, -unit * weights.sum()
    )
    return Scheme(
        pack=partial(_pack, width, top, scale, weights, lags, taps, reset, dither),
        codebook=codebook,
        weights=weights,
        state_rows=1 if order == 1 else int(lags[-1]) + 1,
        random=dither,
        overloaded=scale > stable,
    )


def _weights(order: int, block: int, top: int) -> np.ndarray:
    run, spare = divmod(block - 1, order)
    if spare:
        raise InputError(
            f"At order={order}, block − 1 must be a multiple of {order}, got block={block}. "
            f"The nearest valid blocks are {block - spare} and {block - spare + order}."
        )
    limits.within(
        "bits a component",
        (top * (run + 1) ** order).bit_length(),
        EXACT_BITS,
        "A float32 component holds no more. Use a shorter block, a lower order or fewer bits.",
    )
    return np.polynomial.polynomial.polypow(np.ones(run + 1), order, maxpower=None)


@loop(
    *("int64", "int64", "float64", read_only("float64"), read_only("int64"), read_only("float64")),
    *("boolean", "boolean", *PACK_ARGUMENTS),
)
def _pack(
    width: int,
    top: int,
    scale: float,
    weights: np.ndarray,
    lags: np.ndarray,
    taps: np.ndarray,
    reset: bool,
    dither: bool,
    turns: np.ndarray,
    first: int,
    keys: np.ndarray,
    pending: np.ndarray,
    state: np.ndarray,
    words: np.ndarray,
) -> None:
    prefer_wide()
    ring, rows = state.shape  # The states that the taps reach back to, by frequency modulo `ring`.
    for f in range(len(turns)):
        i = first + f
        component, place = divmod(i, weights.size)
        known = place if reset else i
        now = state[i % ring]
        feedback = 1.0 if known else 0.0
        if dither and i == 0:
            feedback = 1.0
            for r in range(rows):
                now[r] = uniform(keys[r], 0)
        elif ring > 1:
            feedback = 1.0
            for r in range(rows):
                now[r] = 0.5
            for j in range(lags.size):
                if lags[j] <= known:
                    past, tap = state[(i - lags[j]) % ring], np.float32(taps[j])
                    for r in range(rows):
                        now[r] += tap * (past[r] - np.float32(0.5))
        shape(turns[f], scale, top, feedback, now, np.float32(weights[place]), pending)
        if place == weights.size - 1:
            flush(pending, component * width, width, words)
