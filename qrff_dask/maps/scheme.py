"""What a quantizer hands to the tile loop: a compiled packer and the matching codebook."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from qrff_dask.errors import whole_number
from qrff_dask.native.cosine import condense, pair_up
from qrff_dask.native.jit import read_only, writable
from qrff_dask.native.packing import Codebook
from qrff_dask.native.tiles import scratch

Panels = Iterable[tuple[int, np.ndarray]]
"""A tile's angles in turns, in order: (first frequency, float32 (frequencies, rows))."""

PACK_ARGUMENTS = (
    writable("float32", 2),
    "int64",
    read_only("uint32"),
    writable("float32"),
    writable("float32", 2),
    writable("uint32", 2),
)
"""What every packer takes after its own settings: turns, first, keys, pending, state, words."""


_MOST_BITS = 8


def top_level(bits: object) -> int:
    """L = 2ᵇ − 1, the highest level index."""
    return 2 ** whole_number("bits", bits, 1, _MOST_BITS) - 1


@dataclass(frozen=True, eq=False)
class Scheme:
    """A quantizer with its settings checked and resolved.

    `pack` is called for each panel of a tile, and may overwrite it. Its `pending` (rows,) and
    `state` (state_rows, rows) start at zero and carry over between panels.

    `codebook` decodes to components of mean square 1/2, like a cosine's. `weights` condense the
    cosines of a block; a scheme whose symbols hold two components stores an angle instead. A
    `gain` of None is measured.
    """

    pack: Callable[..., None]
    codebook: Codebook
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    gain: float | None = None
    state_rows: int = 1
    random: bool = False
    overloaded: bool = False

    def frequencies(self, n_components: int) -> int:
        return n_components // self.codebook.symbol_components * len(self.weights)

    def bytes_per_row(self, n_components: int) -> int:
        symbols = n_components // self.codebook.symbol_components
        return -(-symbols * self.codebook.symbol_bits // 8)

    def encode_tile(self, panels: Panels, keys: np.ndarray, n_bytes: int) -> np.ndarray:
        """The codes, uint8 (rows, n_bytes), of a tile with one uint32 key a row, as scratch."""
        rows, count = len(keys), -(-n_bytes // 4)
        pending = np.zeros(rows, np.float32)
        state = np.zeros((self.state_rows, rows), np.float32)
        # With spare columns, since transposing at a stride of a power of two thrashes the cache.
        words = scratch("words", count, rows + 16).view(np.uint32)
        for first, turns in panels:
            self.pack(turns, first, keys, pending, state, words)
        codes = scratch("codes", rows, count).view("<u4")
        codes[:] = words[:, :rows].T
        return codes.view(np.uint8)[:, :n_bytes]

    def exact_tile(self, panels: Panels, rows: int, n_components: int, factor: float) -> np.ndarray:
        """What decoding approximates, times `factor`: float32 (rows, n_components)."""
        weights = self.weights * (factor / np.linalg.norm(self.weights))
        out = np.empty((n_components, rows), np.float32)
        for first, turns in panels:
            if self.codebook.symbol_components == 2:
                pair_up(factor, turns, first, out)
            else:
                condense(weights, turns, first, out)
        return out.T

    def measure(self) -> tuple[float, float]:
        """The gain and the noise-to-signal power, on uniform phases from a fixed seed."""
        rows, n_components = 256, 2 * max(4, 512 // len(self.weights))
        rng = np.random.default_rng(0)
        panels = [(0, rng.random((self.frequencies(n_components), rows), np.float32))]
        keys = rng.integers(2**32, size=rows, dtype=np.uint32)
        exact = self.exact_tile(panels, rows, n_components, 1.0).astype(np.float64)
        codes = self.encode_tile(panels, keys, self.bytes_per_row(n_components))
        decoded = self.codebook.decode_slowly(codes, n_components)
        power = np.mean(exact**2)
        gain = self.gain or float(np.mean(decoded * exact) / power)
        return gain, float(np.mean((decoded / gain - exact) ** 2) / power)
