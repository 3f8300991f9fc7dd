"""Tiles: the few rows that a loop takes at once, their buffers, and how they are filled."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qrff_dask.native.arrays import Doubles, Doubles2D, Floats2D, Out
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.jit import inline, loop

_MAX_KEPT_FLOATS = 2**21
_CACHE_LINE_FLOATS = 16
_buffers = threading.local()


def aligned_empty(*shape: int) -> np.ndarray:
    """Return an empty float32 array that starts on a cache line, so no vector straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + _CACHE_LINE_FLOATS, np.float32)
    return raw[-raw.ctypes.data // 4 % _CACHE_LINE_FLOATS :][:size].reshape(shape)


def scratch(role: str, *shape: int) -> np.ndarray:
    """Return an `aligned_empty` array that is valid until this thread next asks for the `role`.

    Dask's workers return freed memory to the system at once, so a new array for every tile would
    cost as much in page faults as the arithmetic does.
    """
    size, buffer = math.prod(shape), getattr(_buffers, role, None)
    if buffer is None or buffer.size < size:
        buffer = aligned_empty(size)
        if size <= _MAX_KEPT_FLOATS:
            setattr(_buffers, role, buffer)
    return buffer[:size].reshape(shape)


def tile_slices(first_row: int, count: int, height: int) -> Iterator[slice]:
    """Cut a block of `count` rows from row `first_row` on, at the multiples of `height`."""
    for top in range(-(first_row % height), count, height):
        yield slice(max(top, 0), min(top + height, count))


@dataclass(frozen=True, eq=False)
class ColumnScaler:
    """The first step of a random map, (x − center)·scale. Both arrays are float64 (columns,)."""

    center: np.ndarray
    scale: np.ndarray
    _projected: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @property
    def count(self) -> int:
        return len(self.center)

    def tile(self, X: Matrix, offset: int, height: int, width: int) -> np.ndarray:
        """Return a float32 (height, width) of zeros, with the scaled X from row `offset` on.

        The centre is subtracted in float64, so a column with a large mean loses no precision.
        """
        X = X if isinstance(X, np.ndarray) else X.toarray()
        tile = scratch("rows", height, width)
        tile[:] = 0
        out = tile[offset:]
        if X.dtype == np.float32:
            _scale_float32(np.ascontiguousarray(X), self.center, self.scale, out)
        else:
            _scale_float64(np.ascontiguousarray(X, np.float64), self.center, self.scale, out)
        return tile

    def projected_center(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the centre's angles, in float64. They are kept, as a map has one projection."""
        if not self._projected:
            self._projected.append(np.einsum("d,dm->m", self.center * self.scale, frequencies))
        return self._projected[0]


@inline
def _scale(X: np.ndarray, center: Doubles, scale: Doubles, out: Floats2D) -> None:
    for r in range(X.shape[0]):
        for c in range(X.shape[1]):
            out[r, c] = (X[r, c] - center[c]) * scale[c]


@loop
def _scale_float32(X: Floats2D, center: Doubles, scale: Doubles, out: Out[Floats2D]) -> None:
    _scale(X, center, scale, out)


@loop
def _scale_float64(X: Doubles2D, center: Doubles, scale: Doubles, out: Out[Floats2D]) -> None:
    _scale(X, center, scale, out)
