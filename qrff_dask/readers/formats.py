"""Telling a file's format from its contents, and opening it."""

import dataclasses
import re
from typing import Any

from qrff_dask.errors import InputError
from qrff_dask.readers.arff import open_arff
from qrff_dask.readers.arrays import open_arrays
from qrff_dask.readers.base import Opened, Wishes, listed
from qrff_dask.readers.dialect import open_delimited
from qrff_dask.readers.files import ZARR_MARKS, Source
from qrff_dask.readers.libsvm import open_libsvm
from qrff_dask.readers.lines import Text, open_text
from qrff_dask.readers.parquet import open_parquet

_MARKS = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "npy": rb"\x93NUMPY",
    "hdf5": rb"(?s)(.{512})?\x89HDF\r\n\x1a\n",
    "idx": rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x08]",
}
_TEXT_OPENERS = {"csv": open_delimited, "arff": open_arff, "libsvm": open_libsvm}


def open_file(source: Source, wishes: Wishes, careful: bool) -> tuple[Opened, list[Any]]:
    """The file's layout and its spans. This reads the whole of a file only if it must."""
    return _open(source, wishes).divided(careful)


def _open(source: Source, wishes: Wishes) -> Opened:
    format = wishes.options.format
    if source.path.rpartition("/")[2] in ZARR_MARKS:
        return open_arrays(source, "zarr", wishes)
    source = source.unpacked()
    if source.packing == "zip":
        names = [member.filename for member in source.members()]
        if names and all(name.endswith(".npy") for name in names):
            return open_arrays(source, "npz", wishes)
        if len(names) != 1:
            raise InputError(
                f"{source} must hold one file, but holds {listed(names) or 'none'}. Unpack it "
                "and name the files to read; save a spreadsheet as CSV."
            )
        source = dataclasses.replace(source, member=names[0])
    if format in ("zarr", "npz"):
        raise InputError(f"{source} is not in the format {format!r}. Leave the format out.")
    head = source.head(520)
    format = format or next((name for name, mark in _MARKS.items() if re.match(mark, head)), None)
    if format == "parquet":
        return open_parquet(source, wishes)
    if format and format not in _TEXT_OPENERS:
        return open_arrays(source, format, wishes)
    text = open_text(source, wishes)
    return _TEXT_OPENERS[format or _text_format(text)](text, wishes)


def _text_format(text: Text) -> str:
    lines = [line.strip() for line in text.lines(text.sample())]
    lines = [line for line in lines if line and line[0] not in "%#"][:50]
    if lines and lines[0].lower().startswith(("@relation", "@attribute")):
        return "arff"
    if lines and re.match(r'\{\s*("|$)|\[\s*([{\[]|$)|<[?!a-zA-Z][^,;\t]*>', lines[0]):
        raise InputError(f"{text.source} looks like JSON, XML or HTML. Save it as CSV or Parquet.")
    number = r"[-+]?[.\d]+(?:[eE][-+]?\d+)?"
    row = rf"({number}(,{number})*\s+)?(qid:\d+\s+)?(\d+:{number}(\s+|$))+(#.*)?"
    # The start of a line is enough, and a row may be nothing but its label.
    starts = [" ".join(line.split(maxsplit=4)[:4])[:200] for line in lines]
    pairs = [re.fullmatch(row, start) for start in starts]
    labels = [re.fullmatch(number, start) for start in starts]
    fits = [bool(pair or label) for pair, label in zip(pairs, labels, strict=True)]
    return "libsvm" if any(pairs) and fits[0] and 2 * sum(fits) >= len(fits) else "csv"
