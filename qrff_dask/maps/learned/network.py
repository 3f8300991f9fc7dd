"""The model that is learned, and its gradient.

A row's positions look up embeddings, whose entries side by side are its channels. One matrix of
frequencies projects the channels to angles. A linear head scores their sines and cosines.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrff_dask.maps.learned import loops
from qrff_dask.maps.learned.sample import CompactRows, Goal
from qrff_dask.maps.learned.variables import Variables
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
        This is (channels, m), in turns. The first row has the phases.
    embeddings
        The tables of all numbers, joined into (rows, `CHANNELS`). Those of categories and pairs can
        be far larger, and are kept apart so that a step need not touch them whole.
    frequency_scales, embedding_scales
        The logarithm of a factor on each frequency, and on each number's embeddings.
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
    """The shapes of one member's weights, and the way from `Weights` to `Layers` and back."""

    variables: Variables
    goal: Goal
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
        return _padded(self.stored, loops.PRODUCT_COLUMNS)

    @property
    def width(self) -> int:
        """The number of channels, with that of the phases and with padding."""
        return _padded(int(self.variables.channel_starts[-1]), loops.PRODUCT_ROWS)

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        variables, outputs = self.variables, self.goal.outputs
        head = (outputs, 2, self.m) if self.paired else (outputs, 1, self.n_components)
        table, count = (int(variables.row_starts[-1]), CHANNELS), variables.n_numbers
        return [(self.width, self.m), (self.m,), table, head, (count,), (outputs,)]

    @cached_property
    def _condensing(self) -> np.ndarray:
        return (self.scheme.weights / np.linalg.norm(self.scheme.weights)).astype(np.float32)

    def vectors(self, count: int) -> np.ndarray:
        """Return so many flat vectors of zeros, each of which starts on a cache line."""
        return zeros(count, _padded(sum(map(math.prod, self._shapes)), loops.GROUP))

    def views(self, vector: np.ndarray) -> Weights:
        parts = np.split(vector, np.cumsum(list(map(math.prod, self._shapes))))
        return Weights(*map(np.reshape, parts, self._shapes))

    def empty_layers(self) -> Layers:
        frequencies, _, table, _, _, outputs = self._shapes
        head = zeros(*outputs, 2 * self.m)
        return Layers(zeros(*table), zeros(*frequencies), head, zeros(*outputs))

    def layers(self, weights: Weights, out: Layers | None = None) -> Layers:
        out, rows = out or self.empty_layers(), (self.variables.shares, self.variables.row_starts)
        loops.normalize(weights.embeddings, weights.embedding_scales, *rows, out.table)
        self._whiten(
            np.multiply(weights.frequencies, np.exp(weights.frequency_scales), out.frequencies)
        )
        head = weights.head if self.paired else weights.head[..., None] * self._condensing
        head = head.reshape(len(head), -1)
        out.head[:, : head.shape[1]], out.intercept[:] = head, weights.intercept
        return out

    def backward(self, weights: Weights, layers: Layers, grad: Layers, out: Weights) -> None:
        """Turn the gradient of the layers into that of the weights that they were made from."""
        tables = grad.table, layers.table, weights.embedding_scales
        rows = self.variables.shares, self.variables.row_starts
        loops.normalize_backward(*tables, *rows, out.embeddings, out.embedding_scales)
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


def _padded(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class Workspace:
    """The buffers with which one thread takes up to `PART_ROWS` rows forward and back.

    `levels` is the joined table of the categories' and the pairs' embeddings.
    """

    def __init__(self, network: Network, levels: np.ndarray) -> None:
        self.loss, self.levels, self._width = network.goal.loss, levels, network.width
        variables, m = network.variables, network.m
        self._layout = variables.row_starts, variables.channel_starts
        self.channels, self.channels_grad, no_noise = zeros(3, PART_ROWS, network.width + CHANNELS)
        self.noise, self.noise_sizes = no_noise.ravel(), zeros(len(variables.widths))
        self._turns, self._score = zeros(PART_ROWS, m), aligned_empty(1, 1)
        self._features, self._features_grad = aligned_empty(2, PART_ROWS, 2 * m)
        self._compiled_loss = self.loss.compiled(1)
        self.grad = network.empty_layers()
        self.totals = LossTotals.zeros(network.goal.outputs)

    def look_up(self, table: np.ndarray, rows: CompactRows) -> np.ndarray:
        """Return the rows' channels, with any `noise`."""
        sources = table, self.levels, self.noise, self.noise_sizes
        loops.look_up(rows.numbers, rows.levels, *self._layout, *sources, self.channels)
        return self.channels[: rows.size, : self._width]

    def angles(self, layers: Layers, rows: CompactRows) -> np.ndarray:
        self.look_up(layers.table, rows)
        turns = self._turns[: _padded(rows.size, loops.PRODUCT_ROWS)]
        loops.matmul(self.channels, self.channels.shape[1], 1, layers.frequencies, False, turns)
        return turns[: rows.size]

    def scores(self, layers: Layers, turns: np.ndarray) -> np.ndarray:
        loops.cos_sin(turns, self._features)
        return self._features[: len(turns)] @ layers.head.T + layers.intercept

    def step(self, layers: Layers, rows: CompactRows) -> None:
        """Add the weighted loss of `PART_ROWS` rows to `totals`, and its gradient to `grad`.

        The gradient of each row's channels is left in `channels_grad`.
        """
        grad, turns = self.grad, self.angles(layers, rows)
        if len(layers.head) == 1:
            loops.single_output_head(
                *(
                    self._compiled_loss,
                    layers.head,
                    layers.intercept[0],
                    rows.targets,
                    rows.weights,
                ),
                *(turns, self._features, self._score, grad.head, grad.intercept, self.totals.sums),
            )
        else:
            scores = self.scores(layers, turns)
            scores_grad = np.empty_like(scores)
            self.totals += self.loss.evaluate(scores, rows.targets, rows.weights, scores_grad)
            grad.intercept[:] += scores_grad.sum(axis=0)
            grad.head[:] += scores_grad.T @ self._features
            np.matmul(scores_grad, layers.head, out=self._features_grad)
            loops.cos_sin_backward(self._features, self._features_grad, turns)
        # The angles have now been replaced by their gradient.
        loops.matmul(self.channels, 1, self.channels.shape[1], turns, True, grad.frequencies)
        loops.matmul_transposed(turns, layers.frequencies, self.channels_grad)
        loops.look_up_backward(rows.numbers, *self._layout, self.channels_grad, grad.table)


class Snapshot(NamedTuple):
    """All the weights of one member: the flat `vector`, and the joined table of `levels`."""

    vector: np.ndarray
    levels: np.ndarray


def predict_scores(network: Network, member: Snapshot, rows: CompactRows) -> np.ndarray:
    """Return the scores (rows, outputs) that a member gives these rows."""
    layers, work = network.layers(network.views(member.vector)), Workspace(network, member.levels)
    parts = [work.scores(layers, work.angles(layers, part)) for part in rows.split(PART_ROWS)]
    return np.concatenate(parts)
