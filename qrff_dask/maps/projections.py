"""Random projections: rows to angles ωᵀx + ξ, in turns, a cache-sized panel at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from qrff_dask import limits
from qrff_dask.errors import InputError, one_of
from qrff_dask.maps.random.kernels import Kernel
from qrff_dask.native.hadamard import Hadamard, padded_width
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.jit import loop, read_only, writable
from qrff_dask.native.processor import LANES
from qrff_dask.native.tiles import Columns, scratch
from qrff_dask.native.vectors import load, multiply_add, store, zeros
from qrff_dask.native.warps import Warps

NAMES = ("auto", "gaussian", "orthogonal", "hadamard")
_PANEL = 256
_STRIP = 8 * LANES  # Rows whose sums stay in registers.
_STRUCTURED_FROM = 32  # Columns from which the structured map is faster, and as accurate.
_ORTHOGONAL_BELOW = 100  # Beyond this many columns, drawing takes longer than it is worth.


@dataclass(frozen=True, eq=False)
class Dense:
    """`frequencies` is Ω/2π, float32 (columns, m); `phases` is ξ/2π, float32 (m,)."""

    frequencies: np.ndarray
    phases: np.ndarray
    tile_rows: ClassVar[int] = 256

    @cached_property
    def _affine(self) -> np.ndarray:
        """(m, columns + 1): with a column of ones in the tile, the product adds the phases."""
        return np.ascontiguousarray(np.vstack([self.frequencies, self.phases]).T)

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {"frequencies": self.frequencies, "phases": self.phases}

    def panels(
        self, X: Matrix, columns: Columns | Warps, lead: int, height: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The angles of a tile of `height` rows, in which X starts at row `lead`."""
        m, d = len(self.phases), len(self.frequencies)
        buffer = scratch("turns", _PANEL, height)
        if isinstance(columns, Warps) or isinstance(X, np.ndarray):
            tile = columns.tile(X, lead, height, d + 1)
            tile[:, -1] = 1
            product: Callable[..., object] = np.matmul
            operand = tile.T
            if d < _STRUCTURED_FROM and height % _STRIP == 0:
                product, operand = _short_product, scratch("columns", d, height)
                operand[:] = tile.T[:-1]
            for first in range(0, m, _PANEL):
                turns = buffer[: m - first]
                product(self._affine[first : first + _PANEL], operand, turns)
                yield first, turns
            return
        # Centring would fill in the zeros, so the means go into the phases.
        phases = self.phases - columns.projected_center(self.frequencies)
        values = X.data * columns.scale[X.indices]
        rows = values, X.indices.astype(np.int64), X.indptr.astype(np.int64)
        for first in range(0, m, _PANEL):
            turns = buffer[: m - first]
            turns[:] = 0
            _sparse_panel(*rows, self.frequencies, phases, first, lead, np.empty(len(turns)), turns)
            yield first, turns


Projection = Dense | Hadamard


def choose_projection(name: object, kernel: Kernel, d: int, m: int, sparse: bool) -> str:
    """Resolve "auto", and refuse a projection that does not suit the kernel."""
    chosen = one_of("projection", name, NAMES)
    if kernel.stretch is None:
        if chosen in ("orthogonal", "hadamard"):
            raise InputError(
                f"projection={chosen!r} needs a radial kernel ('rbf' or 'matern'). "
                "Use projection='gaussian' or 'auto' with this one."
            )
        return "gaussian"
    if chosen != "auto":
        return chosen
    # The transform costs as much for a few frequencies as for a whole padded width of them.
    if d >= _STRUCTURED_FROM and not sparse and m * d >= 100 * padded_width(d):
        return "hadamard"
    return "orthogonal" if d < _ORTHOGONAL_BELOW else "gaussian"


def draw_projection(
    name: str, kernel: Kernel, d: int, m: int, rng: np.random.Generator
) -> Projection:
    phases = rng.random(m, np.float32)
    if name != "hadamard":
        limits.within(
            f"bytes for a dense projection of {d:,} columns to {m:,} frequencies",
            4 * d * m,
            limits.PROJECTION_BYTES,
            "Use fewer components or columns, or projection='hadamard'.",
        )
    if kernel.stretch is None:
        assert kernel.draw is not None
        omega = kernel.draw(rng, (d, m))
        return Dense(np.ascontiguousarray(omega / (2 * np.pi), np.float32), phases)
    stretch = kernel.stretch(rng, m) / (2 * np.pi)
    if name == "hadamard":
        return Hadamard.draw(d, stretch, phases, rng)
    normal = _orthogonal(d, m, rng) if name == "orthogonal" else rng.standard_normal((d, m), "f4")
    return Dense(np.multiply(normal, stretch, dtype=np.float32, order="C"), phases)


def _orthogonal(d: int, m: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normal columns, made orthogonal within each run of d."""
    q, r = np.linalg.qr(rng.standard_normal((-(-m // d), d, min(d, m))))
    q *= np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None, :]
    return q.transpose(1, 0, 2).reshape(d, -1)[:, :m] * np.sqrt(rng.chisquare(d, m))


@loop(read_only("float32", 2), read_only("float32", 2), writable("float32", 2))
def _short_product(weights: np.ndarray, tile: np.ndarray, turns: np.ndarray) -> None:
    # With few columns, BLAS spends as long clearing and reloading the result as multiplying.
    d, height = tile.shape
    for f in range(len(turns)):
        for row in range(0, height, _STRIP):
            sums = zeros(1, _STRIP) + weights[f, np.uint64(d)]
            for c in range(d):
                sums = multiply_add(load(tile, c * height + row, _STRIP), weights[f, c], sums)
            store(turns, f * height + row, sums)


@loop(
    *(read_only("float64"), read_only("int64"), read_only("int64"), read_only("float32", 2)),
    *(read_only("float64"), "int64", "int64", writable("float64"), writable("float32", 2)),
)
def _sparse_panel(
    values: np.ndarray,
    indices: np.ndarray,
    starts: np.ndarray,
    frequencies: np.ndarray,
    phases: np.ndarray,
    first: int,
    lead: int,
    sums: np.ndarray,
    turns: np.ndarray,
) -> None:
    # In float64, since uncentred values can be far larger than the angles that remain.
    for r in range(starts.size - 1):
        for f in range(sums.size):
            sums[f] = phases[np.uint64(first + f)]
        for entry in range(starts[r], starts[r + 1]):
            row, value = frequencies[indices[entry], first:], values[entry]
            for f in range(sums.size):
                sums[f] += value * row[f]
        for f in range(sums.size):
            turns[f, np.uint64(lead + r)] = sums[f] - np.rint(sums[f])
