"""Bringing a tile of rows to the kernel's units, in float32."""

from dataclasses import dataclass, field

import numpy as np

from qrff_dask.coding.jit import inline, loop, read_only, writable


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float32 array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.empty(size + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + size].reshape(shape)


@dataclass(frozen=True, eq=False)
class Columns:
    """Rows enter the projection as (x − center)·scale. Both are float64 (columns,)."""

    center: np.ndarray
    scale: np.ndarray
    _projected: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    def normalize(self, X: np.ndarray, out: np.ndarray) -> None:
        """Fill the top left of `out`. The subtraction is in float64, so offsets cost no bits."""
        if X.dtype == np.float32:
            _normalize_single(np.ascontiguousarray(X), self.center, self.scale, out)
        else:
            _normalize_double(np.ascontiguousarray(X, np.float64), self.center, self.scale, out)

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
