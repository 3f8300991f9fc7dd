"""Raw samples made ready for a test: their one feature map, and their columns' features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qrff_dask.data.dataset import Dataset
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.encoders.quantized import QuantizedRFF
from qrff_dask.errors import InputError
from qrff_dask.maps.quantizers.phase import Phase
from qrff_dask.passes.features import Source
from qrff_dask.stats.bins import Unread
from qrff_dask.stats.columns.cells import cells_of, fit_features, is_table, with_medians
from qrff_dask.stats.columns.features import ColumnFeatures

DEFAULT_COMPONENTS = 1024
FIT_IT_FIRST = (
    "Pass one that is fitted, LearnedRFF().fit(X, y), which sees only what predicts y; or a "
    "QuantizedRFF, which sees every column."
)


def prepared(
    samples: Sequence[Dataset], encoder: Encoder | None, seed: int, chosen: np.ndarray | None
) -> tuple[list[Unread], ColumnFeatures | None]:
    """Fit `encoder` to the samples pooled, unless it is fitted.

    If the columns are tested, their features are drawn from the `chosen` rows of the pool.
    """
    layout = samples[0].layout
    if encoder is None:
        # Where every column counts, none may outweigh the others by its units. A table sees to it.
        standardize = chosen is not None and not is_table(layout)
        encoder = QuantizedRFF(
            DEFAULT_COMPONENTS, quantizer=Phase(), standardize=standardize, random_state=seed
        )
    recipe = recipe_of(encoder)
    if recipe.learns:
        raise InputError(f"A test takes no targets, which a LearnedRFF learns from. {FIT_IT_FIRST}")
    if chosen is None:
        fitted = recipe.map_for(*samples)
        return [Unread(Source(fitted, sample.X)) for sample in samples], None

    if recipe.layout:
        layout = replace(recipe.layout, names=recipe.layout.names or layout.names)
    cells = [cells_of(sample, layout) for sample in samples]
    pairs = list(zip(samples, cells, strict=True))
    features = fit_features([own or sample.X for sample, own in pairs], chosen, layout)
    fitted = recipe.map_for(*(with_medians(sample, features) for sample in samples))
    return [Unread(Source(fitted, sample.X), own) for sample, own in pairs], features
