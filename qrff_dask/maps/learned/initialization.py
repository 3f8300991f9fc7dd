"""The first weights of a map, and each weight's learning rate and decay.

Every constant here was chosen on validation rows of the benchmark's sets, once for all of them.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.random import default_rng

from qrff_dask.maps.learned.network import (
    PART_ROWS,
    Network,
    Snapshot,
    Whitening,
    Workspace,
)
from qrff_dask.maps.learned.sample import CompactRows
from qrff_dask.maps.learned.variables import Variables
from qrff_dask.native.levels import CHANNELS

_MAX_WHITENED = 32  # With more numbers than this, their weak directions are mostly noise.
_WHITENING_FLOOR = 0.1
_ANGLE_STD = 2.5  # This is the standard deviation of a first angle, in radians.
_NUMBER_EMBEDDING_SIZE = 0.25
_CATEGORY_EMBEDDING_SIZE = 0.5
_HALF_GROWN_ROWS = 200  # A level with so many rows starts with half of that size's square.

# This share of the frequencies starts on only a few variables, and up to so many times higher.
_SPARSE_SHARE = 0.25
_SPARSE_VARIABLES = 3
_SPARSE_RANGE = 8

# These are Adam's rates. Those of the frequencies and the head are relative to their natural sizes.
_FREQUENCY_RATE = 0.07
_PHASE_RATE = 0.005
_SCALE_RATE = 0.03
_EMBEDDING_RATE = 0.02
_HEAD_RATE = 0.03
_INTERCEPT_RATE = 0.01

# The decays are for a whole epoch, so that they weigh less as rows grow in number.
_FREQUENCY_DECAY = 1.0
_HEAD_DECAY = 0.1


@dataclass(frozen=True, eq=False)
class Initialization:
    """What the first weights are at any width. `size` is that of a typical entry of a frequency."""

    size: float
    whitening: Whitening | None

    @classmethod
    def from_rows(cls, network: Network, rows: CompactRows) -> "Initialization":
        """Measure the channels that some rows have at the start."""
        variables, member = network.variables, cls(0.0, None).draw(network, None, default_rng(0))
        table = network.layers(network.views(member.vector)).table
        work = Workspace(network, member.levels)
        channels = np.concatenate([work.look_up(table, r).copy() for r in rows.split(PART_ROWS)])
        variances = channels.var(axis=0, dtype=np.float64)
        size = _ANGLE_STD / (2 * np.pi) / np.sqrt(max(variances.sum(), 0.25))
        numbers = variables.channel_starts[: variables.n_numbers]
        return cls(size, _whitening(channels, numbers[variances[numbers] > 0]))

    def draw(
        self, network: Network, kept: tuple[Network, Snapshot] | None, rng: np.random.Generator
    ) -> Snapshot:
        """Draw a member. It takes over any weights that are `kept` from a narrower network.

        New frequencies have no weight in the head yet, so the member then predicts as before.
        """
        variables, vector = network.variables, network.vectors(1)[0]
        weights = network.views(vector)
        weights.frequencies[1 : variables.channel_starts[-1]] = self._frequencies(network, rng)
        weights.frequencies[0] = rng.random(network.m) - 0.5
        weights.intercept[:] = network.goal.constant
        if kept is None:
            _fill_numbers(variables, weights.embeddings, rng)
            return Snapshot(vector, _first_levels(variables, rng))
        narrower, member = kept
        for old, new in zip(narrower.views(member.vector), weights, strict=True):
            new[..., : old.shape[-1]] = old
        return Snapshot(vector, member.levels)

    def _frequencies(self, network: Network, rng: np.random.Generator) -> np.ndarray:
        m, count = network.m, len(network.variables.widths)
        owners = np.repeat(np.arange(count), network.variables.widths)
        draws = rng.standard_normal((len(owners), m), np.float32)
        sizes = self.size * np.exp(0.5 * rng.normal(size=m))
        sparse = np.flatnonzero(rng.random(m) < _SPARSE_SHARE)
        picks = rng.integers(count, size=(_SPARSE_VARIABLES, len(sparse)))
        picks[np.arange(len(picks))[:, None] > rng.integers(len(picks), size=len(sparse))] = -1
        draws[:, sparse] *= (owners[:, None, None] == picks).any(axis=1)
        sizes[sparse] = _ANGLE_STD / (4 * np.pi) * _SPARSE_RANGE ** rng.random(len(sparse))
        return draws * sizes

    def rates(self, network: Network, epoch_steps: float) -> np.ndarray:
        """Return two flat vectors: Adam's rate and the decay in one step."""
        both = network.vectors(2)
        rates, decays = map(network.views, both)
        rates.frequencies[1 : network.variables.channel_starts[-1]] = _FREQUENCY_RATE * self.size
        rates.frequencies[0] = _PHASE_RATE
        rates.frequency_scales[:] = rates.embedding_scales[:] = _SCALE_RATE
        rates.embeddings[:] = _EMBEDDING_RATE * free_entries(network.variables)[0]
        factor = 1 / network.goal.loss.max_curvature  # A flatter loss has larger scores.
        rates.head[..., : network.stored] = _HEAD_RATE * factor / np.sqrt(network.n_components / 2)
        rates.intercept[:] = _INTERCEPT_RATE
        decays.frequencies[1:] = _FREQUENCY_DECAY / epoch_steps
        decays.head[:] = _HEAD_DECAY / epoch_steps
        return both


def free_entries(variables: Variables) -> tuple[np.ndarray, np.ndarray]:
    """Mark the numbers' embeddings that are learned, and those that are tied to the next knot's."""
    free, links = np.zeros((2, variables.row_starts[-1], CHANNELS), np.float32)
    for v, (first, end) in enumerate(itertools.pairwise(variables.row_starts)):
        gap, width = end - 2, variables.widths[v]
        free[first:gap, 1:width] = links[first : gap - 1, 1:width] = free[gap, :width] = 1
    return free, links


def _fill_numbers(variables: Variables, table: np.ndarray, rng: np.random.Generator) -> None:
    """Start a number's learned channels as slow waves along its knots, and set its gaps apart."""
    risings = np.split(variables.warps.values[:, 0], variables.warps.starts[1:])
    for first, width, rising, has_gaps in zip(
        variables.row_starts, variables.widths, risings, variables.has_gaps, strict=False
    ):
        gap = first + len(rising)
        turns = np.outer(np.linspace(0, 0.5, len(rising)), np.arange(2, width + 1))
        waves = np.cos(2 * np.pi * (turns + rng.random(width - 1)))
        table[first:gap, 0], table[first:gap, 1:width] = rising, _NUMBER_EMBEDDING_SIZE * waves
        table[gap, width - 1] = has_gaps


def _level_sizes(variables: Variables) -> np.ndarray:
    """A level starts the nearer to zero the rarer it is, as it will have few rows to undo that."""
    sizes = np.sqrt(variables.counts / (variables.counts + _HALF_GROWN_ROWS))
    sizes[variables.level_starts[-1 - variables.n_pairs] :] = 0  # Pairs must earn their place.
    return sizes


def first_sizes(variables: Variables) -> np.ndarray:
    """Return the size of each variable's first embeddings in a typical row, from 0 to 1."""
    sizes, counts = _level_sizes(variables), variables.counts
    spans = map(slice, variables.level_starts, variables.level_starts[1:])
    means = [np.average(sizes[own], weights=counts[own]) for own in spans]
    return np.r_[np.ones(variables.n_numbers), means]


def _first_levels(variables: Variables, rng: np.random.Generator) -> np.ndarray:
    widths = np.repeat(variables.widths[variables.n_numbers :], np.diff(variables.level_starts))
    table = rng.standard_normal((len(widths), CHANNELS), np.float32)
    table *= (_CATEGORY_EMBEDDING_SIZE * _level_sizes(variables) / np.sqrt(widths))[:, None]
    table[np.arange(CHANNELS) >= widths[:, None]] = 0
    return table


def _whitening(channels: np.ndarray, numbers: np.ndarray) -> Whitening | None:
    """Decorrelate these channels, so that their differences are learned too."""
    if not 1 < len(numbers) <= _MAX_WHITENED:
        return None
    values, vectors = np.linalg.eigh(np.corrcoef(channels[:, numbers].T))
    gains = np.sqrt((1 + _WHITENING_FLOOR) / (values + _WHITENING_FLOOR))
    return Whitening(numbers, ((vectors * gains) @ vectors.T).astype(np.float32))
