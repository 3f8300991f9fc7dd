"""Where learning starts: the first weights, and each weight's rate and decay.

Every constant here was chosen on validation rows of the benchmark's sets, once for all of them.
"""

from dataclasses import dataclass

import numpy as np

from qrff_dask.maps.learned.network import Mixing, Network, Pass, Weights, parts_of
from qrff_dask.maps.learned.sample import Sample
from qrff_dask.maps.scheme import Scheme

_PROBE_ROWS = 2048
_MOST_WHITENED = 32  # With more numbers than this, their weak directions are mostly noise.
_WHITENING_FLOOR = 0.1
_SPREAD = 2.5  # The standard deviation of a first angle, in radians.
_NARROW_SHARE, _NARROW_VARIABLES, _NARROW_RANGE = 0.25, 3, 8
_FREE_SIZE, _CATEGORY_SIZE = 0.25, 0.5

# Adam's rates. Those of frequencies and of the head are relative to their natural sizes.
_FREQUENCY_RATE, _PHASE_RATE, _SCALE_RATE, _SHAPE_RATE = 0.07, 0.005, 0.03, 0.02
_HEAD_RATE, _CLASS_FACTOR, _INTERCEPT_RATE = 0.03, 4, 0.01
# Decays are for an epoch, so that they weigh less as rows grow in number.
_FREQUENCY_DECAY, _HEAD_DECAY = 1.0, 0.1


@dataclass(frozen=True, eq=False)
class Start:
    """`size` is that of a first frequency's entry. `links` marks the shapes to keep smooth."""

    shapes: np.ndarray
    free: np.ndarray
    links: np.ndarray
    size: float
    mixing: Mixing | None

    @classmethod
    def of(cls, sample: Sample, scheme: Scheme, rng: np.random.Generator) -> "Start":
        variables, probe = sample.variables, Network(sample, scheme, 2)
        weights = probe.views(probe.vectors(1)[0])
        shapes, (free, links) = weights.shapes, np.zeros((2, *weights.shapes.shape), np.float32)
        for variable, first, width in zip(
            variables.each, variables.firsts, variables.widths, strict=False
        ):
            rows = slice(first, first + variable.entries)
            if variable.shape is None:
                draws = rng.normal(size=(variable.entries, width))
                shapes[rows, :width], free[rows, :width] = draws * _CATEGORY_SIZE / width**0.5, 1
                continue
            turns = np.outer(np.linspace(0, 0.5, variable.entries), np.arange(2, width + 1))
            shapes[rows, 0] = variable.shape
            shapes[rows, 1:width] = _FREE_SIZE * np.cos(2 * np.pi * (turns + rng.random(width - 1)))
            free[rows, 1:width] = links[first : rows.stop - 1, 1:width] = 1

        table, one = probe.layers(weights).table, Pass(probe)
        few = sample.trained[:: -(-len(sample.trained) // _PROBE_ROWS)]
        channels = np.concatenate([one.look_up(table, r, None).copy() for r in parts_of(few)])
        variances = channels.var(axis=0, dtype=np.float64)
        size = _SPREAD / (2 * np.pi) / np.sqrt(max(variances.sum(), 0.25))
        numbers = variables.channels[:-1][variables.numeric]
        return cls(shapes, free, links, size, _whitening(channels, numbers[variances[numbers] > 0]))

    def fill(self, network: Network, weights: Weights, rng: np.random.Generator) -> None:
        """Some frequencies start on a few variables only, and turn faster."""
        sample, m, width = network.sample, network.m, network.width
        count = len(sample.variables.each)
        owners = np.repeat(np.arange(count), sample.variables.widths)
        draws = rng.standard_normal((width, m), np.float32)
        sizes = self.size * np.exp(0.5 * rng.normal(size=m))
        narrow = np.flatnonzero(rng.random(m) < _NARROW_SHARE)
        picks = rng.integers(count, size=(_NARROW_VARIABLES, len(narrow)))
        picks[np.arange(len(picks))[:, None] > rng.integers(len(picks), size=len(narrow))] = -1
        draws[:, narrow] *= (owners[:, None, None] == picks).any(axis=1)
        sizes[narrow] = _SPREAD / (4 * np.pi) * _NARROW_RANGE ** rng.random(len(narrow))
        weights.frequencies[:-1], weights.frequencies[-1] = draws * sizes, rng.random(m) - 0.5
        weights.shapes[:] = self.shapes
        weights.intercept[:] = sample.targets.constant(sample.trained, sample.weights)

    def rates(self, network: Network, epoch_steps: float) -> np.ndarray:
        """Two flat vectors: Adam's rate and the decay in one step."""
        both = network.vectors(2)
        rates, decays = map(network.views, both)
        rates.frequencies[:-1], rates.frequencies[-1] = _FREQUENCY_RATE * self.size, _PHASE_RATE
        rates.stretches[:] = rates.scales[:] = _SCALE_RATE
        rates.shapes[:] = _SHAPE_RATE * self.free
        factor = _CLASS_FACTOR if network.sample.targets.classes else 1
        rates.head[..., : network.used] = _HEAD_RATE * factor / np.sqrt(network.n_components / 2)
        rates.intercept[:] = _INTERCEPT_RATE
        decays.frequencies[:-1] = _FREQUENCY_DECAY / epoch_steps
        decays.head[:] = _HEAD_DECAY / epoch_steps
        return both


def _whitening(channels: np.ndarray, numbers: np.ndarray) -> Mixing | None:
    """Decorrelates these channels, so that their differences are learned too."""
    if not 1 < len(numbers) <= _MOST_WHITENED:
        return None
    values, vectors = np.linalg.eigh(np.corrcoef(channels[:, numbers].T))
    gains = np.sqrt((1 + _WHITENING_FLOOR) / (values + _WHITENING_FLOOR))
    return Mixing(numbers, ((vectors * gains) @ vectors.T).astype(np.float32))
