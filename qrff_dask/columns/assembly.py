"""From a reading to its `Table`, and joining targets that were read apart."""

import dataclasses
import functools

import dask.array as da
import numpy as np
import pandas as pd
from dask.array.utils import meta_from_array

from qrff_dask.columns.blocks import Blocks
from qrff_dask.columns.building import Reading
from qrff_dask.columns.inputs import Matrix
from qrff_dask.columns.table import Contents, Table, contents_of
from qrff_dask.columns.tally import Trait
from qrff_dask.columns.wording import counted
from qrff_dask.errors import InputError


def table_of(reading: Reading) -> Table:
    scan, labelling, blocks = reading.scan, reading.conversion.labelling, Blocks(reading)
    ends = np.cumsum([0, *(len(divided.spans) for divided in scan.inputs)])
    contents = Contents(
        schema=reading.schema,
        labels=labelling.labels if labelling else None,
        file_rows=np.diff(np.cumsum([0, *scan.found.rows])[ends]).tolist(),
        paired_y=blocks.targets(paired=True),
        blocks=blocks,
    )
    return Table(blocks.features(), blocks.targets(paired=False), scan.notices, contents)


def with_targets(table: Table, targets: Reading) -> Table:
    """`table` with the targets of files of their own, less the rows where those are missing."""
    scan, labelling, outcome = targets.scan, targets.conversion.labelling, targets.schema.outcome
    assert labelling
    assert outcome
    if (count := sum(scan.found.rows)) != len(table):
        raise InputError(
            f"{scan.first.origin} gives {counted(count, 'target')} for "
            f"{counted(len(table), 'row')}. Give one for each row, and write NA for a missing "
            "one, since blank lines are skipped."
        )
    missing = scan.tallies[labelling.name].count[Trait.MISSING]
    if missing and labelling.dtype == "int64":
        floats = labelling._replace(dtype="float64")
        targets = targets._replace(
            conversion=dataclasses.replace(targets.conversion, labelling=floats)
        )
    X, y = table.X, Blocks(targets).targets(paired=False)
    assert y is not None
    y, contents, notices = (
        y.rechunk((X.chunks[0],)),
        contents_of(table),
        table.notices + scan.notices,
    )
    if missing:
        used = y.map_blocks(pd.notna, dtype=bool)
        heights = used.map_blocks(np.sum, keepdims=True, chunks=(1,), dtype=int).compute().tolist()
        choice = functools.partial(_only, used, tuple(heights))
        # A file ends where a block does.
        ends = np.searchsorted(np.cumsum([0, *X.chunks[0]]), np.cumsum([0, *contents.file_rows]))
        file_rows = np.diff(np.cumsum([0, *heights])[ends]).tolist()
        contents = dataclasses.replace(contents, file_rows=file_rows, choices=(choice,))
        X, y = choice(X), choice(y).astype(labelling.dtype)
        notices.append(f"Skipped {counted(missing, 'row')} with no target.")
    outcome = contents.schema.outcome or dataclasses.replace(outcome, name=None)
    schema = dataclasses.replace(contents.schema, outcome=outcome)
    contents = dataclasses.replace(contents, schema=schema, labels=labelling.labels, paired_y=y)
    return Table(X, y, notices, contents)


def _only(used: da.Array, heights: tuple[int, ...], array: da.Array) -> da.Array:
    """The `used` rows, of which each block has so many."""
    mask, chunks = used[:, None] if array.ndim > 1 else used, (heights, *array.chunks[1:])
    return da.map_blocks(_used_rows, array, mask, chunks=chunks, meta=meta_from_array(array))


def _used_rows(block: Matrix, used: np.ndarray) -> Matrix:
    return block[np.flatnonzero(used)]
