"""The quantizers that round each angle or cosine by itself. `Phase` is the simplest example.

Each loop takes one frequency at a time, finds its level index for all the rows of the tile, and
adds those to the pending bits. The cosine of a uniform angle follows the arcsine law, from which
the gains and the Lloyd-Max levels are computed.
"""

from functools import partial

import numpy as np

from qrff_dask.maps.quantizers.noise_shaping import pack_levels
from qrff_dask.maps.quantizers.scheme import Scheme, top_level
from qrff_dask.native.arrays import Floats
from qrff_dask.native.cosine import cosine, cosine_coefficients, sum_cosines
from qrff_dask.native.decoding import Codebook
from qrff_dask.native.hashing import uniform
from qrff_dask.native.jit import loop
from qrff_dask.native.packing import Panel, PanelFields, flush_if_due, level_index, shift_factor
from qrff_dask.native.vectors import prefer_wide

# Up to this many bits, comparing with every edge beats a search, because it is vectorized.
_MAX_BITS_WITHOUT_SEARCH = 5


def phase_scheme(bits: int) -> Scheme:
    steps = top_level(bits) + 1
    angles = 2 * np.pi * np.arange(steps) / steps
    gain = np.sinc(1 / steps)
    codebook = Codebook.from_values(np.c_[np.cos(angles), np.sin(angles)] / gain)
    return Scheme(partial(_pack_phase, bits), codebook, known_gain=1.0)


@loop
def _pack_phase(bits: int, fields: PanelFields) -> None:
    """Round each angle to a whole number of steps of the circle. No cosine is computed."""
    panel = Panel(*fields)
    prefer_wide()
    turns, pending, steps = panel.turns, panel.pending, np.float32(1 << bits)
    for f in range(len(turns)):
        factor = shift_factor(f, bits)
        for r in range(pending.size):
            index = np.rint((turns[f, r] - np.rint(turns[f, r])) * steps)
            pending[r] += factor * (index + (steps if index < np.float32(0) else np.float32(0)))
        flush_if_due(panel, f, bits)


def nearest_scheme(bits: int) -> Scheme:
    top = top_level(bits)
    levels = np.linspace(-1, 1, top + 1)
    edges = np.r_[-1, (levels[1:] + levels[:-1]) / 2, 1]
    values = levels / np.sqrt(2) if top == 1 else levels
    # Under the arcsine law, the integral of z over a cell is −Δ√(1 − z²)/π.
    gain = -2 * values @ np.diff(np.sqrt(1 - edges**2)) / np.pi
    # Plain rounding is Beta's loop with blocks of one, no feedback and a scale of 1.
    pack = partial(pack_levels, bits, 1, 0.0, 1.0)
    return Scheme(pack, Codebook.from_values(values), known_gain=float(gain))


def stochastic_scheme(bits: int) -> Scheme:
    codebook = Codebook.from_values(np.linspace(-1, 1, top_level(bits) + 1))
    return Scheme(partial(_pack_stochastic, bits), codebook, known_gain=1.0, needs_keys=True)


@loop
def _pack_stochastic(bits: int, fields: PanelFields) -> None:
    """Scale each cosine to the range of the level indices, add a uniform draw and round down."""
    panel = Panel(*fields)
    prefer_wide()
    turns, pending, top = panel.turns, panel.pending, np.float32((1 << bits) - 1)
    coefficients = cosine_coefficients(top / 2, top / 2)
    for f in range(len(turns)):
        factor = shift_factor(f, bits)
        for r in range(pending.size):
            turns[f, r] = cosine(turns[f, r], coefficients)
        for r in range(pending.size):
            height = turns[f, r] + uniform(panel.keys[r], panel.first + f)
            pending[r] += factor * level_index(height, top)
        flush_if_due(panel, f, bits)


def lloyd_max_scheme(bits: int) -> Scheme:
    edges = _optimal_edges(top_level(bits) + 1)
    levels, probabilities = _centroids_and_probabilities(edges)
    gain = 2 * probabilities @ levels**2
    edge_turns = (np.arccos(edges) / (2 * np.pi)).astype(np.float32)
    pack = partial(_pack_lloyd_max, bits, edge_turns)
    return Scheme(pack, Codebook.from_values(levels / gain), known_gain=1.0)


def _centroids_and_probabilities(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centroid and the probability of each cell between `edges`, for a cosine."""
    bounds = np.r_[-1, np.clip(edges, -1, 1), 1]
    angles = np.diff(np.arcsin(bounds))
    return -np.diff(np.sqrt(1 - bounds**2)) / angles, angles / np.pi


def _optimal_edges(n_levels: int) -> np.ndarray:
    """Return the edges of least squared error, which lie midway between their cells' centroids."""
    import scipy.optimize  # It is slow to import, and no other quantizer needs it.
    import scipy.special

    def residuals(edges: np.ndarray) -> np.ndarray:
        levels = _centroids_and_probabilities(edges)[0]
        return (levels[1:] + levels[:-1]) / 2 - edges

    # The density of many levels goes as the cube root of the law's, which is a Beta(5/6, 5/6).
    start = 2 * scipy.special.betaincinv(5 / 6, 5 / 6, np.arange(1, n_levels) / n_levels) - 1
    # The unknowns are shifted away from 0, since the solver's difference steps are relative.
    return scipy.optimize.root(lambda shifted: residuals(shifted - 2), start + 2, tol=1e-12).x - 2


@loop
def _pack_lloyd_max(bits: int, edge_turns: Floats, fields: PanelFields) -> None:
    """Count the edges below each cosine by comparing angles, as the cosine falls with |angle|."""
    panel = Panel(*fields)
    prefer_wide()
    turns, pending, angle = panel.turns, panel.pending, panel.state[0]
    for f in range(len(turns)):
        factor = shift_factor(f, bits)
        for r in range(pending.size):
            angle[r] = abs(turns[f, r] - np.rint(turns[f, r]))
        if bits <= _MAX_BITS_WITHOUT_SEARCH:
            for edge in edge_turns:
                for r in range(pending.size):
                    pending[r] += factor if angle[r] <= edge else np.float32(0)
        else:
            for r in range(pending.size):
                index = 0
                for bit in range(bits - 1, -1, -1):
                    index += (angle[r] <= edge_turns[np.uint64(index + (1 << bit) - 1)]) << bit
                pending[r] += factor * np.float32(index)
        flush_if_due(panel, f, bits)


def unquantized_scheme() -> Scheme:
    return Scheme(_pack_floats, Codebook((32,), np.empty((0, 1))), known_gain=1.0)


def _pack_floats(fields: PanelFields) -> None:
    panel = Panel(*fields)
    sum_cosines(np.ones(1), panel.turns, panel.first, panel.words.view(np.float32))
