"""Noticing rows that are in the wrong units for something fitted on a table."""

import sys
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from qrff_dask.columns.schema import Schema
from qrff_dask.engine.rows import Piece, is_sparse
from qrff_dask.engine.scheduler import current_worker

_SAMPLE_ROWS = 256
_MANY_ROWS = 30
# In standard deviations. Half of any column lies within 1.5 of its mean, but a few rows need not.
_NEAR, _FAR_FOR_FEW = 2.5, 6.0


@dataclass(frozen=True)
class Units:
    """The places in X of a table's standardized columns, with their raw means and scales."""

    places: np.ndarray
    means: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, schema: Schema) -> Self:
        columns = schema.columns or ()
        starts = np.cumsum([0, *(column.width for column in columns)])
        found = [(at, c) for at, c in zip(starts, columns, strict=False) if c.kind != "category"]
        return cls(
            places=np.array([at for at, _ in found], int),
            means=np.array([column.mean for _, column in found]),
            scales=np.array([column.scale for _, column in found]),
        )

    def notice_raw(self, block: Piece) -> None:
        """Warn if a bare array, which should be standardized, plainly is not."""
        if (given := self._far_sample(block)) is None:
            return
        if self._mistaken(given, (given - self.means) / self.scales):
            _warn(
                "X looks like a table's columns in their raw units, but the fit was on their "
                "standardized form, and a bare array is taken as it is. Pass a frame with the "
                "columns' names, or qd.read(data, like=model)."
            )

    def notice_scaled(self, block: Piece) -> None:
        """Warn if the frame that became this block was plainly standardized already."""
        if (converted := self._far_sample(block)) is None:
            return
        if self._mistaken(converted, converted * self.scales + self.means):
            _warn(
                "This frame looks standardized already, but a frame is taken to be in the training "
                "table's raw units and is standardized again. Pass the raw columns, or table.X."
            )

    def _far_sample(self, block: Piece) -> np.ndarray | None:
        """Some rows from all over the block, unless every value is ordinary."""
        sample = block[:: max(1, block.shape[0] // _SAMPLE_ROWS)]
        sample = (sample.toarray() if is_sparse(sample) else np.asarray(sample))[:, self.places]
        if sample.dtype.kind not in "iuf" or not sample.size:
            return None
        return sample.astype(float) if np.abs(sample).max() > _NEAR else None

    def _mistaken(self, used: np.ndarray, other: np.ndarray) -> bool:
        """Whether more columns speak for the `other` reading than for the one `used`."""
        many = len(used) >= _MANY_ROWS
        far = np.median(np.abs(used), axis=0) > (_NEAR if many else _FAR_FOR_FEW)
        fits_other = np.median(np.abs(other), axis=0) <= _NEAR
        # A column whose raw values are large anyway speaks for the reading used by being small.
        telling = ~fits_other | (np.hypot(self.means, self.scales) > 2 * _FAR_FOR_FEW)
        against, in_favour = np.sum(far & fits_other), np.sum(~far & telling)
        return bool(against > in_favour or (many and against == in_favour > 0))


def _warn(message: str) -> None:
    if current_worker() is None:
        warnings.warn(message, stacklevel=2)
    else:  # This reaches the client as well.
        sys.modules["distributed"].warn(message)
