"""The steps that the quantizers' loops share: rounding to a level, and packing the bits.

A row of codes is a little-endian stream of bits: bit i is bit i % 8 of byte i // 8. While a tile is
encoded, its streams are held as 32-bit `words` of shape (words, rows), so that each inner loop runs
across the rows and is vectorized. Each row's latest symbols are first added up in one float32 of
`pending`, which takes one multiply-add a symbol, and are flushed to the words together.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from qrff_dask.native.arrays import Floats, Floats2D, Out
from qrff_dask.native.cosine import cosine, cosine_coefficients
from qrff_dask.native.jit import inline
from qrff_dask.native.vectors import prefer_wide

MAX_PENDING_BITS = 24
"""A float32 holds whole numbers of up to this many bits exactly."""


class Panel(NamedTuple):
    """What a packing loop takes after its own settings: some angles, and their tile's buffers."""

    turns: Out[Floats2D]  # The angles, (frequencies, rows), which the loop may overwrite.
    first: int  # The number of the panel's first frequency.
    keys: Out[Annotated[np.ndarray, "uint32", 1]]  # Each row's hash, for any random draws.
    pending: Out[Floats]
    state: Out[Floats2D]  # Some numbers for each row, which are for the loop's own use.
    words: Out[Annotated[np.ndarray, "uint32", 2]]


PanelFields: Any = tuple[*Panel.__annotations__.values()]  # type: ignore[misc]
"""Loops are given a plain tuple, since passing a named one slows encoding by a twentieth."""


@inline
def flush(panel: Panel, position: int, width: int) -> None:
    """Write each row's `pending` number of `width` bits at bit `position`, and zero it."""
    prefer_wide()
    pending, words = panel.pending, panel.words
    word, shift = position >> 5, np.uint32(position & 31)
    if shift + width > 32:
        for r in range(pending.size):
            words[word + 1, r] = np.uint32(np.int32(pending[r])) >> np.uint32(32 - shift)
    kept = np.uint32(0xFFFFFFFF if shift else 0)
    for r in range(pending.size):
        words[word, r] = (words[word, r] & kept) | (np.uint32(np.int32(pending[r])) << shift)
        pending[r] = 0


@inline
def shift_factor(f: int, bits: int) -> np.float32:
    """Return the power of two that shifts a panel's symbol `f` past the pending symbols."""
    return np.float32(1 << (f % (MAX_PENDING_BITS // bits) * bits))


@inline
def flush_if_due(panel: Panel, f: int, bits: int) -> None:
    """Flush after the panel's symbol `f`, if no more fit or if it is the last."""
    held = f % (MAX_PENDING_BITS // bits) + 1
    if held == MAX_PENDING_BITS // bits or f == len(panel.turns) - 1:
        flush(panel, (panel.first + f + 1 - held) * bits, held * bits)


@inline
def level_index(height: np.float32, top: np.float32) -> np.float32:
    """Return floor(height), clipped to the range from 0 to `top`."""
    # These comparisons compile to single instructions, and send NaN to 0.
    height = height if height > np.float32(0) else np.float32(0)
    return np.floor(height if height < top else top)


@inline
def round_with_feedback(
    panel: Panel, f: int, scale: float, top: int, feedback: float, state: Floats, factor: np.float32
) -> None:
    """Quantize frequency `f` of every row, and add `factor` times the level index to `pending`.

    The value w = scale·cos + feedback·v is rounded to the nearest of `top` + 1 levels from −1 to 1,
    where v is the row's last rounding error. To save instructions, the loop measures in levels: w
    has the height h = top·(w + 1)/2 + 1/2, whose floor is the level index, and `state` holds
    h − index = top·v/2 + 1/2. The constants are folded into the cosine's coefficients.
    """
    prefer_wide()
    turns, pending = panel.turns[f], panel.pending
    coefficients = cosine_coefficients(scale * top / 2, (top + 1 - feedback) / 2)
    carried, highest = np.float32(feedback), np.float32(top)
    # In a single loop, the chain of dependent instructions is too long to overlap: 1.5× slower.
    for r in range(turns.size):
        turns[r] = cosine(turns[r], coefficients)
    for r in range(turns.size):
        height = turns[r] + carried * state[r]
        index = level_index(height, highest)
        state[r] = height - index
        pending[r] += factor * index
