"""Bringing a tile of rows to the kernel's units, in float32."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qrff_dask.native.hashing import Matrix
from qrff_dask.native.jit import inline, loop, read_only, writable

_KEPT_FLOATS = 2**21
_LINE_FLOATS = 16
_kept = threading.local()


def aligned_empty(*shape: int) -> np.ndarray:
    """An empty float32 array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + _LINE_FLOATS, np.float32)
    return raw[-raw.ctypes.data // 4 % _LINE_FLOATS :][:size].reshape(shape)


def scratch(role: str, *shape: int) -> np.ndarray:
    """An empty aligned array, valid until this thread next asks for the same `role`.

    Dask's workers return freed memory to the system at once, so a new array for every tile would
    cost as much in page faults as the arithmetic.
    """
    size, raw = math.prod(shape), getattr(_kept, role, None)
    if raw is None or raw.size < size:
        raw = aligned_empty(size)
        if size <= _KEPT_FLOATS:
            setattr(_kept, role, raw)
    return raw[:size].reshape(shape)


def aligned_rows(first_row: int, count: int, height: int) -> Iterator[slice]:
    """Cut `count` rows that start at `first_row` at the row numbers that `height` divides."""
    return (slice(max(top, 0), top + height) for top in range(-(first_row % height), count, height))


@dataclass(frozen=True, eq=False)
class Columns:
    """Rows enter the projection as (x − center)·scale. Both are float64 (columns,)."""

    center: np.ndarray
    scale: np.ndarray
    _projected: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @property
    def count(self) -> int:
        return len(self.center)

    def tile(self, X: Matrix, lead: int, height: int, width: int) -> np.ndarray:
        """X from row `lead` on, amid zeros. Subtracting in float64, offsets cost no bits."""
        X = X if isinstance(X, np.ndarray) else X.toarray()
        tile = scratch("rows", height, width)
        tile[:] = 0
        out = tile[lead:]
        if X.dtype == np.float32:
            _normalize_single(np.ascontiguousarray(X), self.center, self.scale, out)
        else:
            _normalize_double(np.ascontiguousarray(X, np.float64), self.center, self.scale, out)
        return tile

    def projected_center(self, frequencies: np.ndarray) -> np.ndarray:
        """The angles of the centre under the encoder's one dense projection, in float64."""
        if not self._projected:
            self._projected.append(np.einsum("d,dm->m", self.center * self.scale, frequencies))
        return self._projected[0]


@inline
def _normalize(X: np.ndarray, center: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    for r in range(X.shape[0]):
        for c in range(X.shape[1]):
            out[r, c] = (X[r, c] - center[c]) * scale[c]


_REST = read_only("float64"), read_only("float64"), writable("float32", 2)


@loop(read_only("float32", 2), *_REST)
def _normalize_single(
    X: np.ndarray, center: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> None:
    _normalize(X, center, scale, out)


@loop(read_only("float64", 2), *_REST)
def _normalize_double(
    X: np.ndarray, center: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> None:
    _normalize(X, center, scale, out)
