"""Drawing the sample that a map is learned from. It stays where the tasks run."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.data.checks import as_numbers, clean_block, require_finite
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.digests import digest
from qrff_dask.data.labels import label_places
from qrff_dask.data.supervision import NO_WEIGHT, checked_weights
from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import Rows, block_height, graph_over, pieces, stack
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.errors import InputError
from qrff_dask.maps.feature_map import held_out
from qrff_dask.maps.learned.variables import MOST_COLUMNS
from qrff_dask.native.hashing import Matrix, mix

# These do not follow the workers' memory, since a seed must give one map on any cluster.
_CELLS, _MOST_CELLS = 2**25, 2**26
_FEWEST_ROWS, _MOST_ROWS = 2**16, 2**20
_RARE_ROWS = 1000  # Kept of each class, if it has them and classes are not too many.
_HELD_SHARE, _MOST_HELD = 0.1, 8000
FEW_ROWS, _HELD_SHARE_OF_FEW = 2500, 0.2


class Drawn(NamedTuple):
    """Some rows, their class numbers or float64 targets, their weights and which are held out."""

    X: Matrix
    y: np.ndarray
    weights: np.ndarray
    held: np.ndarray

    def digest(self) -> str:
        X = self.X
        parts = [X] if isinstance(X, np.ndarray) else [X.data, X.indices.astype(int), X.shape]
        return digest(*parts, *self[1:])


@dataclass(frozen=True)
class Lottery:
    """A row is drawn by a hash of its number, at its class's rate, or for quantities the one rate.

    `held_share` of all row numbers is held out.
    """

    labels: list | None
    rates: np.ndarray
    held_share: float
    seed: int

    @classmethod
    def of(cls, rows: Rows, counts: dict | None, seed: int) -> "Lottery":
        """`counts` has the rows of each label, in order, or is None for quantities."""
        size = min(len(rows), sample_rows(rows))
        rates = np.array([size / len(rows)])
        if counts:
            rare = min(_RARE_ROWS, max(1, size // (4 * len(counts))))
            rates = np.clip(rare / np.array(list(counts.values())), rates[0], 1)
        held = _HELD_SHARE_OF_FEW if size <= FEW_ROWS else min(_HELD_SHARE, _MOST_HELD / size)
        return cls(list(counts) if counts else None, rates, held, seed)

    def draw(self, first: int, d: int, X: Matrix, y: np.ndarray, weights: np.ndarray) -> Drawn:
        X, numbers = clean_block(X, first, d), first + np.arange(len(y))
        if self.labels:
            y = label_places(y.ravel(), self.labels, first)
        else:
            y = as_numbers(y, "A regressor's y").astype(np.float64).reshape(len(y), -1)
            require_finite(y, first, "y")
        given = checked_weights(weights, first)
        weights = np.ones(len(y)) if given is None else given
        chances = mix(numbers, self.seed + 1) / 2.0**64
        rates = self.rates[y.astype(np.intp)] if self.labels else self.rates[0]
        kept = np.flatnonzero((chances <= rates) & (weights > 0))
        held = held_out(numbers[kept], self.seed, self.held_share)
        return Drawn(X if len(kept) == len(y) else X[kept], y[kept], weights[kept], held)


def sample_rows(rows: Rows) -> int:
    """The most rows of a sample, before rare classes add up to a quarter."""
    width = min(rows.tail[0], MOST_COLUMNS) if rows.sparse else rows.tail[0]
    return max(64, min(_MOST_ROWS, max(_FEWEST_ROWS, _CELLS // width), _MOST_CELLS // width))


def draw_sample(data: Dataset, lottery: Lottery) -> Argument:
    """One pass over all rows. The result becomes a `Drawn` as a task's argument."""
    X, beside = data.X, (data.y, data.weights)
    graph, shared = graph_over(X, *beside), share(lottery)
    parts = []
    for size, first, block in X.blocks(block_height(X.row_bytes, resources().block_bytes)):
        own = pieces(first, first + size, *beside)
        parts.append(graph.add(Lottery.draw, shared, first, X.tail[0], block, *own, count=size))
    with Stage("sample", len(X)) as stage:
        return graph.compute([graph.add(_joined, *parts)], stage, keep=True)[0]


def _joined(*parts: Drawn) -> Drawn:
    drawn = Drawn(*(stack(*column) for column in zip(*parts, strict=True)))
    if not len(drawn.y):
        raise InputError(f"No row was sampled to learn from. {NO_WEIGHT}")
    return drawn
