"""What every quantizer comes to: a compiled loop that packs codes, and the matching codebook."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qrff_dask.errors import whole_number
from qrff_dask.native.cosine import sum_cosines, write_cosine_sine_pairs
from qrff_dask.native.decoding import Codebook
from qrff_dask.native.tiles import scratch

Angles = Iterable[tuple[int, np.ndarray]]
"""A tile's angles in turns, as panels in order: (first frequency, float32 (frequencies, rows))."""

_MAX_BITS = 8


def top_level(bits: object) -> int:
    """Check the `bits` setting, and return the highest level index, 2ᵇ − 1."""
    return 2 ** whole_number("bits", bits, 1, _MAX_BITS) - 1


@dataclass(frozen=True, eq=False)
class Scheme:
    """A quantizer with its settings checked and resolved.

    Attributes
    ----------
    pack
        Takes each `Panel` of a tile. `pending` and `state` start at zero, and carry over.
    codebook
        Decodes to components whose mean square is 1/2, like a cosine's.
    weights
        Combine a block of consecutive cosines into one component.
    known_gain
        The gain if it has a closed form. Otherwise it is measured.
    needs_keys
        Whether `pack` makes random draws, for which the rows must be hashed.
    overloaded
        Whether the input scale is above the largest that provably bounds the state.
    """

    pack: Callable[[tuple], None]
    codebook: Codebook
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    known_gain: float | None = None
    state_rows: int = 1
    needs_keys: bool = False
    overloaded: bool = False

    def frequencies(self, n_components: int) -> int:
        """Return the number of frequencies that this many components are made from."""
        return n_components // self.codebook.symbol_components * len(self.weights)

    def bytes_per_row(self, n_components: int) -> int:
        symbols = n_components // self.codebook.symbol_components
        return -(-symbols * self.codebook.symbol_bits // 8)

    def encode_tile(self, angles: Angles, keys: np.ndarray, n_bytes: int) -> np.ndarray:
        """Return a tile's codes, uint8 (rows, n_bytes), in a buffer that the next call reuses."""
        rows, n_words = len(keys), -(-n_bytes // 4)
        pending = np.zeros(rows, np.float32)
        state = np.zeros((self.state_rows, rows), np.float32)
        # It has spare columns, since transposing at a stride of a power of two thrashes the cache.
        words = scratch("words", n_words, rows + 16).view(np.uint32)
        for first, turns in angles:
            self.pack((turns, first, keys, pending, state, words))
        codes = scratch("codes", rows, n_words).view("<u4")
        codes[:] = words[:, :rows].T
        return codes.view(np.uint8)[:, :n_bytes]

    def exact_tile(self, angles: Angles, rows: int, n_components: int, factor: float) -> np.ndarray:
        """Return a tile's unquantized components times `factor`, as float32 (rows, components)."""
        weights = self.weights * (factor / np.linalg.norm(self.weights))
        out = np.empty((n_components, rows), np.float32)
        for first, turns in angles:
            if self.codebook.symbol_components == 2:
                write_cosine_sine_pairs(factor, turns, first, out)
            else:
                sum_cosines(weights, turns, first, out)
        return out.T

    @cached_property
    def gain_and_noise(self) -> tuple[float, float]:
        """The gain and the noise-to-signal power, measured on uniform angles from a fixed seed."""
        rows, n_components = 256, 2 * max(4, 512 // len(self.weights))
        rng = np.random.default_rng(0)
        angles = [(0, rng.random((self.frequencies(n_components), rows), np.float32))]
        keys = rng.integers(2**32, size=rows, dtype=np.uint32)
        exact = self.exact_tile(angles, rows, n_components, 1.0).astype(np.float64)
        codes = self.encode_tile(angles, keys, self.bytes_per_row(n_components))
        decoded = self.codebook.decode_with_numpy(codes, n_components)
        power = np.mean(exact**2)
        gain = self.known_gain or float(np.mean(decoded * exact) / power)
        return gain, float(np.mean((decoded / gain - exact) ** 2) / power)
