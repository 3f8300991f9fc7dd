"""From the cells of one part to its rows of X and y."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qrff_dask.columns.inputs import Matrix, Span
from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.kinds.number import Number
from qrff_dask.columns.parts import Part, load_again
from qrff_dask.columns.targets import Labelling


class Compact(NamedTuple):
    """`features` is a ready matrix, or a table's block of typed columns."""

    features: Matrix
    targets: np.ndarray | None


@dataclass(frozen=True, kw_only=True)
class Conversion:
    """`columns` is None for a ready matrix, and `index_base` is None unless that is libsvm's."""

    width: int
    dtype: str
    columns: Sequence[Column] | None = None
    labelling: Labelling | None = None
    index_base: int | None = None

    def convert(self, part: Part, span: Span, rows: int) -> Compact:
        """A part in which the scan found so many `rows`."""
        columns, labelling = self.columns or (), self.labelling
        content = load_again(
            part,
            span,
            rows,
            names=[column.name for column in columns] + ([labelling.name] if labelling else []),
            numeric=self._numeric_features + self._numeric_target,
            matrix=self.columns is None,
        )
        features: Matrix
        if content.matrix is None or self.columns is not None:
            features = np.empty((rows, len(columns)), order="F")
            for column, out in zip(columns, features.T, strict=True):
                out[:] = column.values(content.columns[column.name])
        elif self.index_base is not None:
            features = _rebased(content.matrix, self.index_base, self.width)
        else:
            features = content.matrix.astype(self.dtype, copy=False)
        return Compact(features, labelling and labelling.values(content.columns[labelling.name]))

    def convert_targets(self, part: Part, span: Span, rows: int) -> np.ndarray:
        """Only the targets, without parsing the features."""
        assert self.labelling
        name = self.labelling.name
        content = load_again(part, span, rows, names=[name], numeric=self._numeric_target)
        return self.labelling.values(content.columns[name])

    @property
    def _numeric_features(self) -> list[str]:
        return [column.name for column in self.columns or () if isinstance(column, Number)]

    @property
    def _numeric_target(self) -> list[str]:
        return [self.labelling.name] if self.labelling and self.labelling.dtype != "object" else []


def _rebased(rows: scipy.sparse.csr_array, base: int, width: int) -> scipy.sparse.csr_array:
    """A copy with index `base` as its first column, cut or widened to `width`."""
    rows = rows[:, base : base + width]
    # The parser's 64-bit indices take room, and some of scikit-learn refuses them.
    arrays = rows.data.copy(), rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return scipy.sparse.csr_array(arrays, shape=(rows.shape[0], width))
