"""Recognizing the rows that release 2 learned a map from, so that its stores still resume.

Such a map records only the digest of a sample. That sample is drawn again here.
"""

from dataclasses import replace

import numpy as np

from qrff_dask.columns.kinds.number import Number
from qrff_dask.columns.schema import Schema
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.labels import label_totals
from qrff_dask.data.sampler import Sampler
from qrff_dask.data.targets import Classes
from qrff_dask.data.validation import ValidationSet
from qrff_dask.encoders.survey import LearningInput
from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import stack_rows
from qrff_dask.maps.learned.raw import RawSample

_MAX_TYPED_COLUMNS = 512


def was_sampled_from(recorded: str, data: Dataset, learning: LearningInput) -> bool:
    """Return whether the sample of X, or of a table's typed columns, has the recorded digest."""
    X, seed = data.X, learning.validation.seed
    if data.refusal or not X.row_shape[0]:
        return False
    width = min(X.row_shape[0], 2048) if X.sparse else X.row_shape[0]
    size = min(len(X), max(64, min(2**20, max(2**16, 2**25 // width), 2**26 // width)))
    validation = ValidationSet(seed, 0.2 if size <= 2500 else min(0.1, 8000 / size))
    rates = np.array([size / len(X)])
    if isinstance(learning.targets, Classes):  # Rare classes were drawn more often.
        counts = label_totals(learning.y).to_numpy()
        rates = np.clip(min(1000, max(1, size // (4 * len(counts)))) / counts, rates[0], 1)

    forms = [(X, None)]
    if (columns := data.without_wide().columns) and columns.row_shape[0] <= _MAX_TYPED_COLUMNS:
        forms.insert(0, (columns, data.schema))  # type: ignore[arg-type]
    for rows, schema in forms:
        source = replace(learning, rows=rows, validation=validation)
        graph = source.graph()
        parts = [
            graph.add(_draw, b, schema, rates, seed, count=n) for n, b in source.blocks(0, len(X))
        ]
        with Stage("sample", len(X)) as stage:
            if graph.compute([graph.add(_digest, *parts)], stage)[0] == recorded:
                return True
    return False


def _draw(block: RawSample, schema: Schema | None, rates: np.ndarray, seed: int) -> RawSample:
    rate = rates[block.y] if len(rates) > 1 else rates[0]
    sample = block.take(np.flatnonzero(Sampler(seed).includes(block.numbers, rate)))
    if schema is None:
        return sample
    # Numbers were standardized, and a category was its code plus 1, or 0 for a gap.
    columns = tuple(Number(c.name, mean=-1.0) if c.categories else c for c in schema.columns or ())
    return sample._replace(values=Schema(len(columns), columns).features(sample.values))


def _digest(*parts: RawSample) -> str:
    return RawSample(*map(stack_rows, *parts)).digest()
