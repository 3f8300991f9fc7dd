"""The options that settle what a file leaves ambiguous. Only the standard library is imported."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

FORMATS = (
    "csv",
    "arff",
    "libsvm",
    "jsonl",
    "excel",
    "parquet",
    "npy",
    "npz",
    "zarr",
    "hdf5",
    "idx",
)
TABLE_FORMATS = ("csv", "arff", "jsonl", "excel", "parquet", "frame")
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def _option(kind: type, text: str, choices: tuple | None = None, metavar: str | None = None) -> Any:
    about = {"type": kind, "help": text, "choices": choices, "metavar": metavar}
    return field(default=None, metadata=about)


@dataclass(frozen=True, kw_only=True)
class Options:
    """None means "find out from the file".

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
        list, "A column to treat as categories, whatever it holds.", metavar="COL"
    )
    missing: Sequence[str] | None = _option(
        list,
        "A marker of missing values, such as -200. Those given replace NA, ? and the rest.",
        metavar="TEXT",
    )
    day_first: bool | None = _option(bool, "Whether 01/02/2024 is the first of February.")
    index_base: int | None = _option(int, "The index of a libsvm file's first feature.", (0, 1))
    array: str | None = _option(str, "The array of features in an npz, HDF5 or Zarr group.")
    sheet: str | None = _option(str, "The sheet of a workbook, if not the first.", metavar="NAME")


def spelt(name: str, value: object) -> str:
    """An option for a message, in both spellings: "decimal=',' (--decimal ,)"."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    word = str(value[0] if isinstance(value, list) else value)
    plain = all(c.isalnum() or c in ",.-_/" for c in word)
    blank = isinstance(value, str) and value.isupper()  # It stands for what the user fills in.
    return f"{name}={value if blank else repr(value)} (--{flag} {word if plain else repr(word)})"
