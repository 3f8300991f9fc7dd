"""Resumes a store that an earlier release began from files that are now read differently.

Reading under a saved schema reproduces the reading that made that schema. So the same files are
read again under the store's own, and a corrected reader needs no memory of its former behaviour.

That alone would accept too much: under a schema, a file is read alike whichever columns the call
drops and whatever else it holds. `_is_same_input` therefore checks that the store's schema is the
one that these files and options give, apart from the known changes to how a schema is inferred.
"""

import dataclasses
import math
import re
from collections.abc import Iterator

import fsspec

from qrff_dask.columns.inference import read_inputs
from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.kinds.date import Date
from qrff_dask.columns.kinds.number import Number, is_index_name
from qrff_dask.columns.scan import Scan
from qrff_dask.columns.schema import Schema
from qrff_dask.columns.summary import CellTrait
from qrff_dask.errors import InputError, warn
from qrff_dask.io.arrow_input import ArrowInput
from qrff_dask.io.finding import FileInfo, is_hidden
from qrff_dask.io.reading import read_table
from qrff_dask.io.table import Table, contents_of

_PERIOD = r"\d{4}|\d[-/.]\d"  # A name with a year or a date has this in it.
_TOLERANCE = 1e-9  # Means and scales may differ by this share, as sums are rounded in other orders.


def earlier_readings(table: Table, stored: Schema) -> Iterator[Table]:
    """Yield each other way in which the call that read `table` may once have made `stored`."""
    contents = contents_of(table)
    if (arguments := contents.arguments) is None:
        return
    is_same_schema = contents.schema == stored
    if not is_same_schema and (
        arguments.request.trained or not _is_same_dialect(stored, contents.schema)
    ):
        return
    target = False if table.y is None else arguments.request.target
    request = dataclasses.replace(arguments.request, trained=stored, target=target)
    # A schema does not record how globs were matched, so both ways are tried.
    for match_glob in [_match_as_release_1] if is_same_schema else [None, _match_as_release_1]:
        try:
            earlier = read_table(arguments._replace(request=request), match_glob)
            is_same_input = is_same_schema or _is_same_input(stored, contents_of(earlier).scan)
        except InputError:
            continue
        if is_same_input:
            yield earlier


def warn_of_earlier_reading(url: str) -> None:
    warn(
        f"{url} was begun by release 1, which read this input differently, and was finished that "
        "way. Pass overwrite=True (--overwrite) for the corrected reading."
    )


def _match_as_release_1(fs: fsspec.AbstractFileSystem, pattern: str) -> dict[str, FileInfo]:
    """Return a glob's matches, even those in hidden folders and in folders that match too."""
    return {path: i for path, i in fs.glob(pattern, detail=True).items() if not is_hidden(path)}


def _is_same_dialect(stored: Schema, present: Schema) -> bool:
    """Return whether the same options can have made both schemas."""
    dialect = present.dialect
    # Release 1 took a header of years or dates for a row of values.
    if stored.dialect.header is False and re.search(_PERIOD, " ".join(present.names or ())):
        dialect = dataclasses.replace(dialect, header=False)
    return stored.dialect == dialect


def _is_same_input(stored: Schema, scan: Scan) -> bool:
    """Return whether the inputs of a scan under `stored` would give that schema by themselves."""
    scan, inferred, _ = read_inputs(scan.inputs, dataclasses.replace(scan.request, trained=None))
    if not stored.columns:
        return stored.width == inferred.width
    then = {column.name: column for column in stored.columns}
    now = {column.name: column for column in inferred.columns or ()}
    return stored.names == inferred.names and all(
        _is_close(then.get(name), now.get(name))
        or _is_known_change(name, then.get(name), now.get(name), scan)
        for name in then | now
    )


def _is_close(a: Column | None, b: Column | None) -> bool:
    if a is None or b is None or (a.kind, a.categories) != (b.kind, b.categories):
        return False
    same_mean = math.isclose(a.mean, b.mean, abs_tol=_TOLERANCE * a.scale)
    return same_mean and math.isclose(a.scale, b.scale, rel_tol=_TOLERANCE)


def _is_known_change(name: str, then: Column | None, now: Column | None, scan: Scan) -> bool:
    """Return whether release 1 made the column `then` of the cells that now give `now`.

    Either is None if the column was left out of the features.
    """
    if name not in scan.totals.summaries or name in scan.selection.categorical:
        return False  # The caller has dropped it, or decided its kind.
    summary, input = scan.totals.summaries[name], scan.first
    if now is None:  # Release 1 missed an index if some of its rows had no target.
        return isinstance(then, Number) and is_index_name(name)
    if then is None and isinstance(input, ArrowInput):  # It left out text typed as bytes.
        return input.leaves[input.names.index(name)].holds_bytes or _holds_months(now, scan)
    if then is None or then.categories:  # It took months for categories or identifiers.
        return _holds_months(now, scan)
    # It counted outliers in the mean and the scale.
    values = summary.dates[bool(now.day_first)] if isinstance(now, Date) else summary.numbers
    scale = math.sqrt(values.squares / values.n) if values.n else 1.0
    return _is_close(then, dataclasses.replace(now, mean=values.mean, scale=scale))


def _holds_months(column: Column, scan: Scan) -> bool:
    summary = scan.totals.summaries[column.name]
    return isinstance(column, Date) and summary.count[CellTrait.YEAR_AND_MONTH] > 0
