"""Resuming a store of release 1, whose centre and bandwidth counted far cells like any others."""

import numpy as np

from qrff_dask.errors import warn
from qrff_dask.maps.feature_map import FIXED, FeatureMap
from qrff_dask.maps.random.summary import Moments


def moments_to_resume_with(
    earlier: FeatureMap, with_far_cells: Moments, without_far_cells: Moments
) -> Moments:
    """Return the moments without far cells (outliers), unless `earlier` was fitted with them."""
    if _was_fitted_to(earlier, with_far_cells) and not _was_fitted_to(earlier, without_far_cells):
        warn(
            "The store was begun with an encoder whose centre and bandwidth count far cells, and "
            "goes on with it. For better features, write it anew with overwrite=True."
        )
        return with_far_cells
    return without_far_cells


def _was_fitted_to(earlier: FeatureMap, moments: Moments) -> bool:
    if (earlier.kind, earlier.layout.count) != (FIXED, len(moments.mean)):
        return False
    return np.allclose(earlier.state["center"], moments.mean, rtol=1e-13, atol=1e-15)
