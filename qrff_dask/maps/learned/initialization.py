"""The first weights of a map, and each weight's learning rate and decay.

Every constant here was chosen on validation rows of the benchmark's sets, once for all of them.
"""

from dataclasses import dataclass

import numpy as np

from qrff_dask.maps.learned.network import Network, Weights, Whitening, Workspace, in_parts
from qrff_dask.maps.learned.sample import LearningSample
from qrff_dask.maps.quantizers.scheme import Scheme

_PROBE_ROWS = 2048
_MAX_WHITENED = 32  # With more numbers than this, their weak directions are mostly noise.
_WHITENING_FLOOR = 0.1
_ANGLE_STD = 2.5  # This is the standard deviation of a first angle, in radians.
_NUMBER_EMBEDDING_SIZE = 0.25
_CATEGORY_EMBEDDING_SIZE = 0.5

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
    """What the first weights are at any width.

    Attributes
    ----------
    embeddings
        The first embeddings. `free` marks the entries that are learned, and `links` those that are
        kept close to the entry of the next knot.
    size
        The typical size of an entry of a first frequency.
    """

    embeddings: np.ndarray
    free: np.ndarray
    links: np.ndarray
    size: float
    whitening: Whitening | None

    @classmethod
    def from_sample(
        cls, sample: LearningSample, scheme: Scheme, rng: np.random.Generator
    ) -> "Initialization":
        variables, probe = sample.variables, Network(sample, scheme, 2)
        weights = probe.views(probe.vectors(1)[0])
        embeddings, (free, links) = (
            weights.embeddings,
            np.zeros((2, *weights.embeddings.shape), np.float32),
        )
        for variable, first, width in zip(
            variables.each, variables.row_starts, variables.widths, strict=False
        ):
            rows = slice(first, first + variable.table_rows)
            if variable.rising is None:
                draws = rng.normal(size=(variable.table_rows, width))
                embeddings[rows, :width], free[rows, :width] = (
                    draws * _CATEGORY_EMBEDDING_SIZE / width**0.5,
                    1,
                )
                continue
            # A number's learned channels start as slow waves along its knots.
            turns = np.outer(np.linspace(0, 0.5, variable.table_rows), np.arange(2, width + 1))
            embeddings[rows, 0] = variable.rising
            embeddings[rows, 1:width] = _NUMBER_EMBEDDING_SIZE * np.cos(
                2 * np.pi * (turns + rng.random(width - 1))
            )
            free[rows, 1:width] = links[first : rows.stop - 1, 1:width] = 1

        table, work = probe.layers(weights).table, Workspace(probe)
        few = sample.training[:: -(-len(sample.training) // _PROBE_ROWS)]
        channels = np.concatenate([work.look_up(table, r, None).copy() for r in in_parts(few)])
        variances = channels.var(axis=0, dtype=np.float64)
        size = _ANGLE_STD / (2 * np.pi) / np.sqrt(max(variances.sum(), 0.25))
        numbers = variables.channel_starts[:-1][variables.is_number]
        return cls(
            embeddings, free, links, size, _whitening(channels, numbers[variances[numbers] > 0])
        )

    def fill(self, network: Network, weights: Weights, rng: np.random.Generator) -> None:
        """Draw the frequencies, and set the embeddings and the intercept. The head stays zero."""
        sample, m, width = network.sample, network.m, network.width
        count = len(sample.variables.each)
        owners = np.repeat(np.arange(count), sample.variables.widths)
        draws = rng.standard_normal((width, m), np.float32)
        sizes = self.size * np.exp(0.5 * rng.normal(size=m))
        sparse = np.flatnonzero(rng.random(m) < _SPARSE_SHARE)
        picks = rng.integers(count, size=(_SPARSE_VARIABLES, len(sparse)))
        picks[np.arange(len(picks))[:, None] > rng.integers(len(picks), size=len(sparse))] = -1
        draws[:, sparse] *= (owners[:, None, None] == picks).any(axis=1)
        sizes[sparse] = _ANGLE_STD / (4 * np.pi) * _SPARSE_RANGE ** rng.random(len(sparse))
        weights.frequencies[:-1], weights.frequencies[-1] = draws * sizes, rng.random(m) - 0.5
        weights.embeddings[:] = self.embeddings
        weights.intercept[:] = sample.constant

    def rates(self, network: Network, epoch_steps: float) -> np.ndarray:
        """Return two flat vectors: Adam's rate and the decay in one step."""
        both = network.vectors(2)
        rates, decays = map(network.views, both)
        rates.frequencies[:-1], rates.frequencies[-1] = _FREQUENCY_RATE * self.size, _PHASE_RATE
        rates.frequency_scales[:] = rates.embedding_scales[:] = _SCALE_RATE
        rates.embeddings[:] = _EMBEDDING_RATE * self.free
        factor = 1 / network.sample.loss.max_curvature  # A flatter loss has larger scores.
        rates.head[..., : network.stored] = _HEAD_RATE * factor / np.sqrt(network.n_components / 2)
        rates.intercept[:] = _INTERCEPT_RATE
        decays.frequencies[:-1] = _FREQUENCY_DECAY / epoch_steps
        decays.head[:] = _HEAD_DECAY / epoch_steps
        return both


def _whitening(channels: np.ndarray, numbers: np.ndarray) -> Whitening | None:
    """Decorrelate these channels, so that their differences are learned too."""
    if not 1 < len(numbers) <= _MAX_WHITENED:
        return None
    values, vectors = np.linalg.eigh(np.corrcoef(channels[:, numbers].T))
    gains = np.sqrt((1 + _WHITENING_FLOOR) / (values + _WHITENING_FLOOR))
    return Whitening(numbers, ((vectors * gains) @ vectors.T).astype(np.float32))
