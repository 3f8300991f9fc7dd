"""Which of the options that were given had no effect."""

import dataclasses
from collections.abc import Collection

from qrff_dask.columns.names import by_name
from qrff_dask.columns.options import TABLE_FORMATS, Options
from qrff_dask.columns.schema import Schema
from qrff_dask.columns.table import Table, contents_of
from qrff_dask.columns.wording import shown

# The formats that heed each option. The others are heeded, or refused, by all.
_HEEDED_BY = {
    "delimiter": ("csv",),
    "decimal": ("csv", "excel", "frame"),
    "encoding": ("csv", "arff", "libsvm", "jsonl"),
    "header": ("csv", "excel"),
    "skip_rows": ("csv", "excel"),
    "categorical": TABLE_FORMATS,
    "missing": TABLE_FORMATS,
    "day_first": TABLE_FORMATS,
    "index_base": ("libsvm",),
    "array": ("npz", "hdf5", "zarr"),
}


def unheeded(options: Options, formats: Collection[str]) -> list[str]:
    """The options that are set, though none of these formats heeds them."""
    given = [name for name, value in dataclasses.asdict(options).items() if value is not None]
    return [name for name in given if set(formats).isdisjoint(_HEEDED_BY.get(name, formats))]


def idle_options(table: Table) -> dict[str, str]:
    """Each option that played no part in reading a table, and why."""
    scan = contents_of(table).blocks.scan
    options, trained = scan.request.options, scan.request.trained
    formats = sorted({divided.input.format for divided in scan.inputs})
    for_targets: tuple[str, ...] = ()
    if scan.selection.target:
        for_targets = ("missing", "categorical")
    elif table.y is not None:  # They are in files of their own.
        for_targets = ("missing", "decimal", "encoding")
    reason = f"the input's format is {' and '.join(formats)}"
    idle = {name: reason for name in unheeded(options, formats) if name not in for_targets}
    for column in options.categorical or ():
        if trained and trained.columns and (why := _not_categorical(str(column), trained)):
            idle.setdefault("categorical", why)
    return idle


def _not_categorical(column: str, trained: Schema) -> str | None:
    names = trained.names or ()
    found = [names[place] for place in by_name([column], names).values()]
    if not found:
        return None if column.lstrip("-").isdigit() else f"training had no column {shown(column)}"
    scaled = [c.kind for c in trained.columns or () if c.name in found and not c.categories]
    return f"training read {shown(column)} as {scaled[0]}s" if scaled else None
