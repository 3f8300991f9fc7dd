"""The values that the test of each column compares: a table's own columns, or those of a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
import scipy.sparse

from qrff_dask import limits
from qrff_dask.aliases import Argument, Data
from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.kinds.category import Category
from qrff_dask.data.checks import as_numbers
from qrff_dask.data.dataset import Dataset, Layout
from qrff_dask.data.sampler import Sampler, rows_at
from qrff_dask.engine.graph import inline_task
from qrff_dask.engine.rows import Rows
from qrff_dask.errors import InputError
from qrff_dask.stats.columns.features import NUMBER, ColumnFeatures, Name, Quantiles

_MAX_COLUMNS = 2048

# The features of the columns are fitted on a random sample of at most this size.
_MAX_SAMPLE_ROWS = 2**14
_MAX_SAMPLE_CELLS = 2**22
_RANDOM_STREAM = 2  # This keeps the sample independent of other draws from the same seed.


def own_columns(layout: Layout) -> tuple[Sequence[Name], Sequence[str]]:
    """Return the columns' names and kinds. A column of categories counts once, however wide."""
    names: Sequence[Name]
    if columns := layout.schema and layout.schema.columns:
        names, kinds = [c.name for c in columns], [c.kind for c in columns]
    else:
        given = layout.names or ()
        names = given if len(set(given)) == layout.count else range(layout.count)
        kinds = [NUMBER] * layout.count
    limits.within("columns", len(names), _MAX_COLUMNS, "Test fewer, or set by_column=False.")
    return names, kinds


def cells_of(sample: Dataset, layout: Layout) -> Rows | None:
    """Return a table's typed columns, with a hash for each category and NaN for a missing value.

    Return None for a matrix, whose own values are compared.
    """
    if not layout.feature_view:
        return None
    columns = sample.columns or sample.columns_as_read
    if columns is None or sample.schema is None:
        raise InputError(
            "by_column compares a table's own columns, and an array has lost them. Pass the frame "
            "or the table itself, not table.X."
        )
    return _mapped(columns, partial(with_hashed_categories, columns=sample.schema.columns or ()))


def with_hashed_categories(block: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
    """Return a copy of a block of typed columns with each category's code replaced by its hash."""
    block = np.array(block, order="C")
    for values, column in zip(block.T, columns, strict=True):
        if isinstance(column, Category):
            values[:] = column.hashes(values)
    return block


def dense_cells(block: Data) -> np.ndarray:
    return as_numbers(block.toarray() if scipy.sparse.issparse(block) else block, "X")


def drawn_rows(n: int, max_rows: int, layout: Layout, seed: int) -> np.ndarray:
    """Return the sorted indices of the rows on which the columns' features are fitted."""
    count = min(max_rows, _MAX_SAMPLE_ROWS, _MAX_SAMPLE_CELLS // len(own_columns(layout)[0]))
    return Sampler(seed).row_numbers(n, count, _RANDOM_STREAM)


def fit_features(cells: Sequence[Rows], chosen: np.ndarray, layout: Layout) -> ColumnFeatures:
    """Fit the columns' features on the `chosen` rows of the samples laid end to end."""
    names, kinds = own_columns(layout)
    parts, start = [np.empty((0, len(names)))], 0
    for rows in cells:
        if len(own := chosen[(chosen >= start) & (chosen < start + len(rows))] - start):
            parts.append(dense_cells(*rows_at([rows], own)))
        start += len(rows)
    sample = np.vstack(parts, dtype=np.float64)
    # Where one side has only the precision of float32, as a copy may, so must the other.
    is_single = np.any([_fits_float32(part) for part in parts[1:]], axis=0)
    is_single &= np.array(kinds) == NUMBER
    with np.errstate(over="ignore"):
        sample = np.where(is_single, sample.astype(np.float32), sample)
    return ColumnFeatures.from_sample(sample, names, kinds)


def _fits_float32(cells: np.ndarray) -> np.ndarray:
    """Return for each column whether it has values, and float32 holds all of them exactly."""
    with np.errstate(over="ignore"):
        is_exact = cells.astype(np.float32) == cells
    return is_exact.any(axis=0) & (is_exact | np.isnan(cells)).all(axis=0)


def with_medians(sample: Dataset, features: ColumnFeatures) -> Dataset:
    """Return the sample with medians in place of NaN, to fit an encoder. A table's X has no NaN."""
    if sample.layout.feature_view:
        return sample
    return replace(sample, X=_mapped(sample.X, partial(_for_fitting, features.quantiles)))


def _for_fitting(quantiles: Quantiles, block: Data) -> Data:
    """Fill in a block, and give a constant one value although some rows hold its float32 copy.

    Standardizing would otherwise blow that rounding up to a difference between the samples.
    """
    block, medians = filled(block, quantiles.medians), quantiles.medians
    is_constant = np.isinf(quantiles.edges[:, 2]) & (medians != np.floor(medians))
    if scipy.sparse.issparse(block) or not is_constant.any():
        return block
    with np.errstate(over="ignore"):
        return np.where(is_constant & (block.astype(np.float32) == medians), medians, block)


@dataclass(frozen=True, eq=False, kw_only=True)
class _MappedRows(Rows):
    """Rows whose every piece goes through a function that keeps its shape."""

    rows: Rows
    function: Callable[[Data], Data]

    def lazy_slice(self, start: int, stop: int) -> Argument:
        return inline_task(self.function, self.rows.lazy_slice(start, stop))


def _mapped(rows: Rows, function: Callable[[Data], Data]) -> Rows:
    common = {field.name: getattr(rows, field.name) for field in fields(Rows)}
    return _MappedRows(**common, rows=rows, function=function)


def filled(block: Data, values: np.ndarray) -> Data:
    """Return the block with each NaN replaced by its column's entry of `values`."""
    if not scipy.sparse.issparse(block):
        block = as_numbers(block, "X")
        return np.where(np.isnan(block), values, block) if np.isnan(block.min()) else block
    if np.isnan(block.data).any():
        block = scipy.sparse.csr_array(block, copy=True)
        block.data = np.where(np.isnan(block.data), values[block.indices], block.data)
    return block
