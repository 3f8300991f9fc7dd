"""Warns of rows that are in the wrong units for something that was fitted on a table."""

import sys

import numpy as np

from qrff_dask.columns.schema import FeatureView
from qrff_dask.engine.rows import RowArray, is_sparse
from qrff_dask.engine.scheduler import current_worker
from qrff_dask.errors import warn

_SAMPLE_ROWS = 256

# These distances are in standard deviations. Half of any column lies within 1.5 of its mean, but
# half of a few rows need not, so fewer than `_MANY_ROWS` must lie farther out to count.
_MAX_USUAL_DISTANCE = 2.5
_MAX_USUAL_DISTANCE_OF_FEW = 6.0
_MANY_ROWS = 30


def warn_if_raw(view: FeatureView, block: RowArray) -> None:
    """Warn if a bare array, which should hold standardized features, plainly does not."""
    given = _sample(block)[:, view.starts[view.scaled]]
    if _is_unusual(given) and _favours_other(view, given, (given - view.means) / view.scales):
        _warn(
            "X looks like a table's columns in their raw units, but the fit was on their "
            "standardized form, and a bare array is taken as it is. Pass a frame with the "
            "columns' names, or qd.read(data, like=model)."
        )


def warn_if_standardized_twice(view: FeatureView, block: np.ndarray) -> None:
    """Warn if the frame that became this block of typed columns was standardized already."""
    made = view.standardized(_sample(block)[:, view.scaled])
    if _is_unusual(made) and _favours_other(view, made, made * view.scales + view.means):
        _warn(
            "This frame looks standardized already, but a frame is taken to be in the training "
            "table's raw units and is standardized again. Pass the raw columns, or table.X."
        )


def _sample(block: RowArray) -> np.ndarray:
    sample = block[:: max(1, block.shape[0] // _SAMPLE_ROWS)]
    return sample.toarray() if is_sparse(sample) else np.asarray(sample)


def _is_unusual(features: np.ndarray) -> bool:
    """Return whether any of these features is larger than standardized ones usually are."""
    if features.dtype.kind not in "iuf" or not features.size:
        return False
    return bool(np.abs(features).max() > _MAX_USUAL_DISTANCE)


def _favours_other(view: FeatureView, used: np.ndarray, other: np.ndarray) -> bool:
    """Return whether more columns look standardized in `other` than in the values `used`."""
    many = len(used) >= _MANY_ROWS
    limit = _MAX_USUAL_DISTANCE if many else _MAX_USUAL_DISTANCE_OF_FEW
    used_is_far = np.median(np.abs(used), axis=0) > limit
    other_is_near = np.median(np.abs(other), axis=0) <= _MAX_USUAL_DISTANCE
    # If a column's raw values are large, small values also show that the units used are right.
    raw_is_large = np.hypot(view.means, view.scales) > 2 * _MAX_USUAL_DISTANCE_OF_FEW
    for_other = np.sum(used_is_far & other_is_near)
    for_used = np.sum(~used_is_far & (~other_is_near | raw_is_large))
    return bool(for_other > for_used or (many and for_other == for_used > 0))


def _warn(message: str) -> None:
    if current_worker() is None:
        warn(message)
    else:  # This reaches the client as well.
        sys.modules["distributed"].warn(message)
