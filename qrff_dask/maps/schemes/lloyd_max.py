"""The least-squares codebook for a cosine of uniform phase."""

from functools import partial

import numpy as np

from qrff_dask.maps.scheme import PACK_ARGUMENTS, Scheme, top_level
from qrff_dask.native.jit import loop, read_only
from qrff_dask.native.packing import Codebook, flush_gathered, gather_factor
from qrff_dask.native.vectors import prefer_wide


def scheme(bits: int) -> Scheme:
    top = top_level(bits)
    edges = _optimal_edges(top + 1)
    levels, shares = _cells(edges)
    gain = 2 * shares @ levels**2
    # The cosine falls as |turns| grows, so comparing angles spares computing it.
    edge_turns = (np.arccos(edges) / (2 * np.pi)).astype(np.float32)
    pack = partial(_pack, top.bit_length(), edge_turns)
    return Scheme(pack, Codebook.of_values(levels / gain), gain=1.0)


def _cells(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centroid and the probability of each cell under the arcsine law."""
    bounds = np.r_[-1, np.clip(edges, -1, 1), 1]
    angles = np.diff(np.arcsin(bounds))
    return -np.diff(np.sqrt(1 - bounds**2)) / angles, angles / np.pi


def _optimal_edges(count: int) -> np.ndarray:
    """The edges that lie midway between the centroids of their cells."""
    import scipy.optimize  # Slow to import, and no other scheme needs it.
    import scipy.special

    def misplacement(edges: np.ndarray) -> np.ndarray:
        levels = _cells(edges)[0]
        return (levels[1:] + levels[:-1]) / 2 - edges

    # With many levels their density goes as the cube root of the law's, a Beta(5/6, 5/6).
    start = 2 * scipy.special.betaincinv(5 / 6, 5 / 6, np.arange(1, count) / count) - 1
    # Shifted away from 0, since the solver's difference steps are relative.
    return scipy.optimize.root(lambda moved: misplacement(moved - 2), start + 2, tol=1e-12).x - 2


@loop("int64", read_only("float32"), *PACK_ARGUMENTS)
def _pack(
    bits: int,
    edge_turns: np.ndarray,
    turns: np.ndarray,
    first: int,
    keys: np.ndarray,
    pending: np.ndarray,
    state: np.ndarray,
    words: np.ndarray,
) -> None:
    prefer_wide()
    angle = state[0]
    for f in range(len(turns)):
        factor = gather_factor(f, bits)
        for r in range(pending.size):
            angle[r] = abs(turns[f, r] - np.rint(turns[f, r]))
        if bits <= 5:  # Counting edges vectorizes, and beats a search while they are few.
            for edge in edge_turns:
                for r in range(pending.size):
                    pending[r] += factor if angle[r] <= edge else np.float32(0)
        else:
            for r in range(pending.size):
                index = 0
                for bit in range(bits - 1, -1, -1):
                    index += (angle[r] <= edge_turns[np.uint64(index + (1 << bit) - 1)]) << bit
                pending[r] += factor * np.float32(index)
        flush_gathered(pending, f, len(turns), first, bits, words)
