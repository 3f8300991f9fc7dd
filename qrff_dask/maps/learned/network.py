"""The model that is learned, and its gradient.

A row's positions look up embeddings, whose entries side by side are its channels. One matrix of
frequencies projects the channels to angles. A linear head scores their sines and cosines.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrff_dask.maps.learned import loops
from qrff_dask.maps.learned.sample import LearningSample
from qrff_dask.maps.quantizers.scheme import Scheme
from qrff_dask.native.levels import CHANNELS
from qrff_dask.native.losses import LossTotals
from qrff_dask.native.tiles import aligned_empty

PART_ROWS = 128  # So many rows go through the network at once, and their angles stay in cache.


class Weights(NamedTuple):
    """Views of one flat float32 vector, which holds the weights, or their gradient or rates.

    Attributes
    ----------
    frequencies
        This is (channels + 1, m), in turns. The last row has the phases.
    embeddings
        The tables of all variables, joined into (rows, `CHANNELS`).
    frequency_scales, embedding_scales
        The logarithm of a factor on each frequency, and on each variable's embeddings.
    head
        This is (outputs, 2, m) for cosines and sines, or (outputs, 1, components) if the quantizer
        stores no angles.
    """

    frequencies: np.ndarray
    frequency_scales: np.ndarray
    embeddings: np.ndarray
    head: np.ndarray
    embedding_scales: np.ndarray
    intercept: np.ndarray


class Layers(NamedTuple):
    """The weights with their scales applied, as rows pass through them.

    `head` is (outputs, 2m), and acts on the cosines and then the sines.
    """

    table: np.ndarray
    frequencies: np.ndarray
    head: np.ndarray
    intercept: np.ndarray


class Whitening(NamedTuple):
    """A symmetric `matrix` that decorrelates some `channels`."""

    channels: np.ndarray
    matrix: np.ndarray


@dataclass(frozen=True, eq=False)
class Network:
    """The shapes of the weights at one width, and the way from `Weights` to `Layers` and back."""

    sample: LearningSample
    scheme: Scheme
    n_components: int
    whitening: Whitening | None = None

    @property
    def paired(self) -> bool:
        return self.scheme.codebook.symbol_components == 2

    @property
    def stored(self) -> int:
        """The number of frequencies that the codes hold."""
        return self.scheme.frequencies(self.n_components)

    @property
    def m(self) -> int:
        """The number of frequencies, with padding that has no weight in the head."""
        return -(-self.stored // loops.PRODUCT_COLUMNS) * loops.PRODUCT_COLUMNS

    @property
    def width(self) -> int:
        return int(self.sample.variables.channel_starts[-1])

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        variables, outputs = self.sample.variables, self.sample.outputs
        head = (outputs, 2, self.m) if self.paired else (outputs, 1, self.n_components)
        table, count = (int(variables.row_starts[-1]), CHANNELS), len(variables.each)
        return [(self.width + 1, self.m), (self.m,), table, head, (count,), (outputs,)]

    @cached_property
    def _condensing(self) -> np.ndarray:
        return (self.scheme.weights / np.linalg.norm(self.scheme.weights)).astype(np.float32)

    def vectors(self, count: int) -> np.ndarray:
        """Return so many flat vectors of zeros, each of which starts on a cache line."""
        size = -(-sum(map(math.prod, self._shapes)) // loops.GROUP) * loops.GROUP
        return zeros(count, size)

    def views(self, vector: np.ndarray) -> Weights:
        parts = np.split(vector, np.cumsum(list(map(math.prod, self._shapes))))
        return Weights(*map(np.reshape, parts, self._shapes))

    def empty_layers(self) -> Layers:
        frequencies, _, table, _, _, outputs = self._shapes
        head = zeros(*outputs, 2 * self.m)
        return Layers(zeros(*table), zeros(*frequencies), head, zeros(*outputs))

    def layers(self, weights: Weights, out: Layers | None = None) -> Layers:
        out, sample = out or self.empty_layers(), self.sample
        row_starts = sample.variables.row_starts
        loops.normalize(
            weights.embeddings, weights.embedding_scales, sample.shares, row_starts, out.table
        )
        self._whiten(
            np.multiply(weights.frequencies, np.exp(weights.frequency_scales), out.frequencies)
        )
        head = weights.head if self.paired else weights.head[..., None] * self._condensing
        head = head.reshape(len(head), -1)
        out.head[:, : head.shape[1]], out.intercept[:] = head, weights.intercept
        return out

    def backward(self, weights: Weights, layers: Layers, grad: Layers, out: Weights) -> None:
        """Turn the gradient of the layers into that of the weights that they were made from."""
        sample = self.sample
        tables = (
            grad.table,
            layers.table,
            weights.embedding_scales,
            sample.shares,
            sample.variables.row_starts,
        )
        loops.normalize_backward(*tables, out.embeddings, out.embedding_scales)
        self._whiten(
            np.multiply(grad.frequencies, np.exp(weights.frequency_scales), out.frequencies)
        )
        np.einsum("cf,cf->f", out.frequencies, weights.frequencies, out=out.frequency_scales)
        if self.paired:
            out.head[:] = grad.head.reshape(out.head.shape)
        else:
            blocks = grad.head[:, : self.stored].reshape(*out.head.shape, -1)
            np.matmul(blocks, self._condensing, out=out.head)
        out.intercept[:] = grad.intercept

    def _whiten(self, frequencies: np.ndarray) -> None:
        if self.whitening:
            frequencies[self.whitening.channels] = (
                self.whitening.matrix @ frequencies[self.whitening.channels]
            )


def zeros(*shape: int) -> np.ndarray:
    array = aligned_empty(*shape)
    array[:] = 0
    return array


class Workspace:
    """The buffers with which one thread takes up to `PART_ROWS` rows forward and back."""

    def __init__(self, network: Network) -> None:
        self.sample, self._end = network.sample, network.width + 1
        variables, m = self.sample.variables, network.m
        self._layout = variables.steps, variables.row_starts, variables.channel_starts
        self.channels, self._channels_grad, self._no_noise = zeros(
            3, PART_ROWS, network.width + CHANNELS
        )
        self._turns, self._score = aligned_empty(PART_ROWS, m), aligned_empty(1, 1)
        self._features, self._features_grad = aligned_empty(2, PART_ROWS, 2 * m)
        self.grad = network.empty_layers()
        self.totals = LossTotals.zeros(self.sample.outputs)

    def look_up(self, table: np.ndarray, rows: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
        """Return the rows' channels, with a last one of ones for the phases."""
        self._positions = self.sample.positions.take(rows, axis=0)
        noise = self._no_noise.ravel() if noise is None else noise
        loops.look_up(self._positions, *self._layout, table, noise, self.channels)
        return self.channels[: len(rows), : self._end]

    def angles(self, layers: Layers, rows: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
        self.look_up(layers.table, rows, noise)
        turns = self._turns[: max(len(rows), loops.PRODUCT_ROWS)]
        loops.matmul(self.channels, self.channels.shape[1], 1, layers.frequencies, turns)
        return turns[: len(rows)]

    def scores(self, layers: Layers, turns: np.ndarray) -> np.ndarray:
        loops.cos_sin(turns, self._features)
        return self._features[: len(turns)] @ layers.head.T + layers.intercept

    def step(
        self, layers: Layers, rows: np.ndarray, weights: np.ndarray, noise: np.ndarray | None
    ) -> None:
        """Set `grad` to the gradient of the rows' weighted loss, and add that loss to `totals`."""
        loss, grad, n = self.sample.loss, self.grad, len(rows)
        targets, turns = self.sample.targets.take(rows, axis=0), self.angles(layers, rows, noise)
        if self.sample.outputs == 1:
            loops.single_output_head(
                *(loss.compiled(1), layers.head, layers.intercept[0], targets, weights, turns),
                *(self._features, self._score, grad.head, grad.intercept, self.totals.sums),
            )
        else:
            scores = self.scores(layers, turns)
            scores_grad = np.empty_like(scores)
            self.totals += loss.evaluate(scores, targets, weights, scores_grad)
            np.add.reduce(scores_grad, out=grad.intercept)
            np.matmul(scores_grad.T, self._features[:n], out=grad.head)
            np.matmul(scores_grad, layers.head, out=self._features_grad[:n])
            loops.cos_sin_backward(self._features, self._features_grad, turns)
        # The angles have now been replaced by their gradient.
        loops.matmul(self.channels, 1, self.channels.shape[1], turns, grad.frequencies)
        padded = self._turns[: max(n, loops.PRODUCT_ROWS)]
        loops.matmul_transposed(padded, layers.frequencies, self._channels_grad)
        grad.table[:] = 0
        loops.look_up_backward(self._positions, *self._layout, self._channels_grad, grad.table)


def in_parts(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[start : start + PART_ROWS] for start in range(0, len(rows), PART_ROWS))


def predict_scores(network: Network, vector: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the scores (rows, outputs) that the flat weights give these rows of the sample."""
    layers, work = network.layers(network.views(vector)), Workspace(network)
    parts = [work.scores(layers, work.angles(layers, part, None)) for part in in_parts(rows)]
    return np.concatenate(parts)
