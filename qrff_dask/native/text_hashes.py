"""The hash that stands for a text of a wide category. Saved maps hold it, so it cannot change."""

from typing import Annotated

import numpy as np

from qrff_dask.native.arrays import Doubles, Ints, Out
from qrff_dask.native.jit import loop

# These are the constants of the 64-bit FNV-1a hash.
_OFFSET_BASIS = 0xCBF29CE484222325
_PRIME = 0x100000001B3
_DROPPED_BITS = 12  # A float64 holds the upper 52 bits exactly.


@loop
def hash_texts(data: Annotated[np.ndarray, "uint8", 1], offsets: Ints, out: Out[Doubles]) -> None:
    """Set `out[i]` to the hash of the bytes `data[offsets[i] : offsets[i + 1]]`."""
    for i in range(out.size):
        state = np.uint64(_OFFSET_BASIS)
        for at in range(offsets[i], offsets[i + 1]):
            state = (state ^ np.uint64(data[at])) * np.uint64(_PRIME)
        out[i] = state >> np.uint64(_DROPPED_BITS)


def hash_text(text: str) -> float:
    """Return the hash of one text."""
    data, out = np.frombuffer(text.encode(), np.uint8), np.empty(1)
    hash_texts(data, np.array([0, len(data)], np.int64), out)
    return out[0]
