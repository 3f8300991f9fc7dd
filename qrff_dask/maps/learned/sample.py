"""The rows that a map is learned from, in the compact form that steps read."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from qrff_dask.maps.learned.variables import Variables
from qrff_dask.native.hashing import Matrix

_SCREENED_CLASSES = 32  # The commonest, by which too many columns are ranked.
_LOWEST_LOGIT = -30  # Keeps denormal numbers, which are very slow, out of the products.


@dataclass(frozen=True, eq=False)
class Targets:
    """Class numbers (rows,) of so many `classes`, or with none, standardized float32 (rows, k).

    `center` and `scale` turn scores back into the targets' own units.
    """

    values: np.ndarray
    classes: int
    center: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0

    @classmethod
    def of(cls, y: np.ndarray, classes: int, weights: np.ndarray) -> "Targets":
        if classes:
            return cls(y, classes)
        center = y[0] + np.average(y - y[0], 0, weights)
        scale = np.sqrt(np.average((y - center) ** 2, 0, weights))
        scale = np.where(scale > 0, scale, 1)
        return cls(((y - center) / scale).astype(np.float32), 0, center, scale)

    @property
    def outputs(self) -> int:
        """Of two classes only the second has one."""
        return self.values.shape[1] if not self.classes else self.classes if self.classes > 2 else 1

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """What `means` should be: float32 (rows, outputs)."""
        if not self.classes:
            return self.values.take(rows, axis=0)
        if self.outputs == 1:
            return self.values.take(rows).astype(np.float32)[:, None]
        matrix = np.zeros((len(rows), self.classes), np.float32)
        matrix[np.arange(len(rows)), self.values.take(rows)] = 1
        return matrix

    def means(self, scores: np.ndarray) -> np.ndarray:
        """The expected targets. Less `matrix`, they are the loss's gradient."""
        if not self.classes:
            return scores
        if self.outputs == 1:
            return scipy.special.expit(scores)
        shares = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), _LOWEST_LOGIT))
        return shares / shares.sum(axis=1, keepdims=True)

    def losses(self, scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each row's: half its squared error, or its log loss."""
        wanted = self.matrix(rows)
        if not self.classes:
            return np.square(scores - wanted).sum(axis=1) / 2
        if self.outputs == 1:
            return (np.logaddexp(0, scores) - scores * wanted)[:, 0]
        top = scores.max(axis=1, keepdims=True)
        return np.log(np.exp(scores - top).sum(axis=1)) - ((scores - top) * wanted).sum(axis=1)

    def mistakes(self, scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
        chosen = scores[:, 0] > 0 if self.outputs == 1 else scores.argmax(axis=1)
        return chosen != self.values[rows]

    def constant(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The best scores for rows of which nothing is known."""
        if not self.classes:
            return np.zeros(self.outputs)
        logits = np.log(np.bincount(self.values[rows], weights[rows], self.classes) + 0.5)
        return logits[1:] - logits[0] if self.outputs == 1 else logits - logits.mean()

    def for_screening(self) -> np.ndarray:
        if not self.classes:
            return self.values
        commonest = np.argsort(-np.bincount(self.values), kind="stable")[:_SCREENED_CLASSES]
        return (self.values[:, None] == commonest).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Sample:
    """`trained` and `held` number the rows that shape the map and those that judge it.

    `weights` have a mean of 1. `shares` has the share of rows at each row of the joined table.
    """

    variables: Variables
    places: np.ndarray
    shares: np.ndarray
    targets: Targets
    weights: np.ndarray
    trained: np.ndarray
    held: np.ndarray

    @classmethod
    def of(
        cls, X: Matrix, y: np.ndarray, classes: int, weights: np.ndarray, held: np.ndarray
    ) -> "Sample":
        """`held` is a mask. Where it leaves a side empty, all rows serve as both."""
        targets, rows = Targets.of(y, classes, weights), np.arange(len(y))
        variables = Variables.of(X, targets.for_screening())
        places, sizes = variables.places(X), np.diff(variables.firsts)
        few = np.rint(places[:: -(-len(y) // 2**12)] * variables.units).astype(np.int64)
        counts = np.bincount((few + variables.firsts[:-1]).ravel(), minlength=sizes.sum())
        split = 0 < held.sum() < len(y)
        return cls(
            variables=variables,
            places=places,
            shares=(counts / len(few)).astype(np.float32),
            targets=targets,
            weights=(weights / weights.mean()).astype(np.float32),
            trained=rows[~held] if split else rows,
            held=rows[held] if split else rows,
        )
