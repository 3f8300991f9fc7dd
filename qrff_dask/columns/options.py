"""The options of `read` that decide what a file leaves ambiguous, and their checks.

The command line builds its flags from this module, so it imports only the standard library.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from qrff_dask.columns.messages import listed
from qrff_dask.errors import InputError, whole_number

ARRAY_FORMATS = ("npy", "npz", "zarr", "hdf5", "idx")
FORMATS = ("csv", "arff", "libsvm", "jsonl", "excel", "parquet", *ARRAY_FORMATS)
TABLE_FORMATS = ("csv", "arff", "jsonl", "excel", "parquet", "frame")
# These are the markers of missing values, unless the option `missing` gives others.
MISSING = ("", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N")
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}

# The formats that use each option. Every format either uses or refuses the other options.
_FORMATS_USING = {
    "delimiter": ("csv",),
    "decimal": ("csv", "excel", "frame"),
    "encoding": ("csv", "arff", "libsvm", "jsonl"),
    "header": ("csv", "excel"),
    "skip_rows": ("csv", "excel"),
    "categorical": TABLE_FORMATS,
    "missing": TABLE_FORMATS,
    "path_columns": FORMATS,
    "day_first": TABLE_FORMATS,
    "index_base": ("libsvm",),
    "array": ("npz", "hdf5", "zarr"),
}
_DELIMITER_PATTERN = r"[\x01-\t -!#-~]"  # This is ASCII without line ends and the double quote.


def _option(kind: type, text: str, choices: tuple | None = None, metavar: str | None = None) -> Any:
    about = {"type": kind, "help": text, "choices": choices, "metavar": metavar}
    return field(default=None, metadata=about)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options for reading a file. One that is None is inferred from the file.

    Each field's metadata has `help`, `type` (str, int, bool, or list for a list of str),
    `choices` (a tuple or None) and `metavar` (a word for the value, or None).
    """

    format: str | None = _option(
        str, "The files' format; csv stands for any delimited text.", FORMATS
    )
    delimiter: str | None = _option(
        str, "What separates columns: one character, 'tab', or 'space' for any run of blanks."
    )
    decimal: str | None = _option(str, "The decimal mark of numbers in text.", (".", ","))
    encoding: str | None = _option(str, "The text's encoding, such as utf-8 or cp1251.")
    header: bool | None = _option(bool, "Whether the first row holds the columns' names.")
    skip_rows: int | None = _option(int, "How many lines stand above the table.")
    categorical: Sequence[str] | None = _option(
        list, "Columns to treat as categories, whatever they hold.", metavar="COL,..."
    )
    missing: Sequence[str] | None = _option(
        list,
        "A marker of missing values, such as -200. Those given replace NA, ? and the rest.",
        metavar="TEXT",
    )
    path_columns: bool | None = _option(
        bool, "Add the columns file and folder, with their names, for --target or --keep."
    )
    day_first: bool | None = _option(bool, "Whether 01/02/2024 is the first of February.")
    index_base: int | None = _option(int, "The index of a libsvm file's first feature.", (0, 1))
    array: str | None = _option(str, "The array of features in an npz, HDF5 or Zarr group.")
    sheet: str | None = _option(str, "The sheet of a workbook, if not the first.", metavar="NAME")

    def unused_by(self, formats: Collection[str]) -> list[str]:
        """Return the names of the options that are set although none of these formats uses them."""
        unused = [name for name, users in _FORMATS_USING.items() if set(users).isdisjoint(formats)]
        return [name for name, value in vars(self).items() if value is not None and name in unused]


def checked_options(given: Mapping[str, Any]) -> Options:
    """Return keyword arguments as `Options`, after checking their names, types and values."""
    known = {item.name: item.metadata for item in fields(Options)}
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        if name not in known:
            raise TypeError(f"{name!r} is no option of read(). They are {', '.join(known)}.")
        kind, choices = known[name]["type"], known[name]["choices"]
        if name == "missing":
            values[name] = _checked_markers(value)
        elif kind is list:
            values[name] = checked_column_keys(name, value)
        elif type(value) is not kind or (choices and value not in choices):
            wanted = f"one of {listed(choices)}" if choices else f"of type {kind.__name__}"
            raise InputError(f"{name} must be {wanted}, got {value!r}.")
    options = Options(**values)
    whole_number("skip_rows", options.skip_rows or 0, 0)
    if options.delimiter is not None and not (
        options.delimiter in DELIMITER_NAMES or re.fullmatch(_DELIMITER_PATTERN, options.delimiter)
    ):
        raise InputError(
            f"delimiter must be one ASCII character, 'tab' or 'space', got {options.delimiter!r}."
        )
    try:
        "a".encode(options.encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"encoding must be one that Python knows, such as 'cp1252', got {options.encoding!r}."
        ) from None
    return options


def checked_column_keys(name: str, value: object) -> tuple[str | int, ...]:
    """Return the argument `name`, which gives one column or several, as names and positions."""
    if isinstance(value, str | Integral):
        value = [value]
    if not isinstance(value, Iterable | None):
        raise InputError(f"{name} must be columns' names or positions, got {value!r:.100}.")
    items = () if value is None else value
    return tuple(int(item) if isinstance(item, Integral) else str(item) for item in items)


def _checked_markers(value: object) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    markers = list(value) if several else [value]  # type: ignore[call-overload]
    if not all(isinstance(m, str | Real) and not isinstance(m, bool) for m in markers):
        raise InputError(f"missing must be a list of texts or numbers, got {value!r:.100}.")
    return tuple(dict.fromkeys(str(marker).strip() for marker in markers))
