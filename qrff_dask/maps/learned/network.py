"""The model that is learned, places ▸ channels ▸ angles ▸ waves ▸ scores, and its gradient."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrff_dask.maps.learned import loops, products
from qrff_dask.maps.learned.sample import Sample
from qrff_dask.maps.scheme import Scheme
from qrff_dask.native.tiles import aligned_empty
from qrff_dask.native.warps import REACH

PART_ROWS = 128  # Taken through the network at once, so that their angles stay in cache.


class Weights(NamedTuple):
    """Views of one flat float32 vector, which holds weights, or their gradient or rates.

    `frequencies` is (channels + 1, m), in turns and with the phases last. Each frequency is
    multiplied by the exponential of its `stretches`, and each variable's `shapes` (table rows,
    REACH) by that of its `scales`. `head` is (outputs, 2, m) for cosines and sines, or with a
    quantizer that stores no angles (outputs, 1, components).
    """

    frequencies: np.ndarray
    stretches: np.ndarray
    shapes: np.ndarray
    head: np.ndarray
    scales: np.ndarray
    intercept: np.ndarray


class Layers(NamedTuple):
    """What the weights come to. `head` is (outputs, 2m), on the cosines and then the sines."""

    table: np.ndarray
    frequencies: np.ndarray
    head: np.ndarray
    intercept: np.ndarray


class Mixing(NamedTuple):
    """A symmetric `matrix` on some `channels`."""

    channels: np.ndarray
    matrix: np.ndarray


@dataclass(frozen=True, eq=False)
class Network:
    """Frequencies are learned in the coordinates that `mixing`, if any, gives the channels."""

    sample: Sample
    scheme: Scheme
    n_components: int
    mixing: Mixing | None = None

    @property
    def paired(self) -> bool:
        return self.scheme.codebook.symbol_components == 2

    @property
    def used(self) -> int:
        """The frequencies that the codes hold."""
        return self.scheme.frequencies(self.n_components)

    @property
    def m(self) -> int:
        """The frequencies, with padding that has no weight in the head."""
        return -(-self.used // products.COLUMNS) * products.COLUMNS

    @property
    def width(self) -> int:
        return int(self.sample.variables.channels[-1])

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        variables, outputs = self.sample.variables, self.sample.targets.outputs
        head = (outputs, 2, self.m) if self.paired else (outputs, 1, self.n_components)
        table, count = (int(variables.firsts[-1]), REACH), len(variables.each)
        return [(self.width + 1, self.m), (self.m,), table, head, (count,), (outputs,)]

    @cached_property
    def _condensing(self) -> np.ndarray:
        return (self.scheme.weights / np.linalg.norm(self.scheme.weights)).astype(np.float32)

    def vectors(self, count: int) -> np.ndarray:
        """So many flat vectors of zeros, each on a cache line."""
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
        firsts = sample.variables.firsts
        loops.tabulate(weights.shapes, weights.scales, sample.shares, firsts, out.table)
        self._mix(np.multiply(weights.frequencies, np.exp(weights.stretches), out.frequencies))
        head = weights.head if self.paired else weights.head[..., None] * self._condensing
        head = head.reshape(len(head), -1)
        out.head[:, : head.shape[1]], out.intercept[:] = head, weights.intercept
        return out

    def chain(self, weights: Weights, layers: Layers, slopes: Layers, out: Weights) -> None:
        """From the layers' gradient to that of the weights that they were made from."""
        sample = self.sample
        tables = slopes.table, layers.table, weights.scales, sample.shares, sample.variables.firsts
        loops.untabulate(*tables, out.shapes, out.scales)
        self._mix(np.multiply(slopes.frequencies, np.exp(weights.stretches), out.frequencies))
        np.einsum("cf,cf->f", out.frequencies, weights.frequencies, out=out.stretches)
        if self.paired:
            out.head[:] = slopes.head.reshape(out.head.shape)
        else:
            blocks = slopes.head[:, : self.used].reshape(*out.head.shape, -1)
            np.matmul(blocks, self._condensing, out=out.head)
        out.intercept[:] = slopes.intercept

    def _mix(self, frequencies: np.ndarray) -> None:
        if self.mixing:
            frequencies[self.mixing.channels] = (
                self.mixing.matrix @ frequencies[self.mixing.channels]
            )


def zeros(*shape: int) -> np.ndarray:
    array = aligned_empty(*shape)
    array[:] = 0
    return array


class Pass:
    """The buffers with which one thread takes up to PART_ROWS rows forward and back."""

    def __init__(self, network: Network) -> None:
        self.sample, self._end = network.sample, network.width + 1
        variables, m = self.sample.variables, network.m
        self._tables = variables.units, variables.firsts, variables.channels
        self.channels, self._of_channels, self._quiet = zeros(3, PART_ROWS, network.width + REACH)
        self._turns = aligned_empty(PART_ROWS, m)
        self._waves, self._of_waves = aligned_empty(2, PART_ROWS, 2 * m)
        self.slopes = network.empty_layers()

    def look_up(self, table: np.ndarray, rows: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
        """The rows' channels, and a last one of ones."""
        self._places = self.sample.places.take(rows, axis=0)
        noise = self._quiet.ravel() if noise is None else noise
        loops.look_up(self._places, *self._tables, table, noise, self.channels)
        return self.channels[: len(rows), : self._end]

    def angles(self, layers: Layers, rows: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
        self.look_up(layers.table, rows, noise)
        turns = self._turns[: max(len(rows), products.ROWS)]
        products.product(self.channels, self.channels.shape[1], 1, layers.frequencies, turns)
        return turns[: len(rows)]

    def scores(self, layers: Layers, turns: np.ndarray) -> np.ndarray:
        """(rows, outputs)."""
        loops.waves(turns, self._waves)
        return self._waves[: len(turns)] @ layers.head.T + layers.intercept

    def step(
        self, layers: Layers, rows: np.ndarray, weights: np.ndarray, noise: np.ndarray | None
    ) -> np.ndarray:
        """The scores. `slopes` becomes the gradient of the rows' weighted losses."""
        targets, slopes, n = self.sample.targets, self.slopes, len(rows)
        wanted, turns = targets.matrix(rows), self.angles(layers, rows, noise)
        if targets.outputs == 1:
            scores = np.empty_like(wanted)
            given = layers.head, layers.intercept[0], wanted, weights, bool(targets.classes)
            loops.single_output(*given, turns, self._waves, slopes.head, slopes.intercept, scores)
        else:
            scores = self.scores(layers, turns)
            of_scores = (targets.means(scores) - wanted) * weights[:, None]
            np.add.reduce(of_scores, out=slopes.intercept)
            np.matmul(of_scores.T, self._waves[:n], out=slopes.head)
            np.matmul(of_scores, layers.head, out=self._of_waves[:n])
            loops.wave_slopes(self._waves, self._of_waves, turns)
        products.product(self.channels, 1, self.channels.shape[1], turns, slopes.frequencies)
        products.dots(self._turns[: max(n, products.ROWS)], layers.frequencies, self._of_channels)
        slopes.table[:] = 0
        loops.spread(self._places, *self._tables, self._of_channels, slopes.table)
        return scores


def parts_of(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[start : start + PART_ROWS] for start in range(0, len(rows), PART_ROWS))


def scores_of(network: Network, vector: np.ndarray, rows: np.ndarray) -> np.ndarray:
    layers, one = network.layers(network.views(vector)), Pass(network)
    return np.concatenate(
        [one.scores(layers, one.angles(layers, part, None)) for part in parts_of(rows)]
    )
