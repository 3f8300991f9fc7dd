"""Telling a file's format from its contents, and opening it."""

import re
from collections.abc import Callable

from qrff_dask.columns.inputs import Divided, Input
from qrff_dask.errors import InputError
from qrff_dask.io import packing
from qrff_dask.io.binary.arrays import open_arrays
from qrff_dask.io.binary.parquet import open_parquet
from qrff_dask.io.binary.workbooks import OLD_EXCEL_MARK, is_workbook, open_workbook
from qrff_dask.io.files import ZARR_MARKS, File
from qrff_dask.io.hints import Hints, Legacy
from qrff_dask.io.text.arff import open_arff
from qrff_dask.io.text.dialect import open_delimited, open_like
from qrff_dask.io.text.jsonl import open_jsonl
from qrff_dask.io.text.libsvm import looks_like_libsvm, open_libsvm
from qrff_dask.io.text.lines import Text, open_text

_HEAD_BYTES = 520
_MOST_WRAPPINGS = 3
_MARKS = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "npy": rb"\x93NUMPY",
    "hdf5": rb"(?s)(.{512})?\x89HDF\r\n\x1a\n",
    "idx": rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x08]",
    "excel": OLD_EXCEL_MARK,
}
_TEXT_OPENERS: dict[str, Callable[[Text, Hints], Text]] = {
    "csv": open_delimited,
    "arff": open_arff,
    "libsvm": open_libsvm,
    "jsonl": open_jsonl,
}


def open_file(file: File, hints: Hints, first: Input | None = None) -> Divided:
    """The file's layout and its spans. This reads the whole of a file only if it must.

    `first` is the first of the files that are read together, whose dialect this one may share.
    """
    file, found = _unpacked(file.probed(), hints)
    format = hints.options.format or found
    if found in ("zarr", "npz"):
        format = found
    elif format in ("zarr", "npz"):
        raise InputError(f"{file} is not in the format {format!r}. Leave the format out.")
    if hints.options.sheet is not None and format != "excel":
        raise InputError(f"sheet applies to workbooks, and {file} is none. Leave it out.")
    if format == "excel":
        return open_workbook(file, hints)
    if format == "parquet":
        return open_parquet(file, hints)
    if format and format not in _TEXT_OPENERS:
        return open_arrays(file, format, hints)
    text = open_text(file, hints)
    table = open_like(first, text, hints) if first else None
    return (table or _TEXT_OPENERS[format or _text_format(text)](text, hints)).divided(hints)


def _unpacked(file: File, hints: Hints) -> tuple[File, str | None]:
    """What lies within any compression and archive, and its format unless it is text."""
    if file.path.rpartition("/")[2] in ZARR_MARKS:
        return file, "zarr"
    while len(file.wrappings) <= _MOST_WRAPPINGS:
        head = file.head(_HEAD_BYTES)
        if compression := _marked(packing.COMPRESSIONS, head):
            file = file.within(packing.Compression(compression))
        elif re.match(packing.TAR_MARK, head) and Legacy.TAR not in hints.legacy:
            name = packing.only_member(file, "tar", packing.tar_members(file))
            file = file.within(packing.TarMember(name))
        elif re.match(packing.ZIP_MARK, head):
            names = [member.filename for member in packing.zip_members(file)]
            if is_workbook(names):
                return file, "excel"
            if names and all(name.endswith(".npy") for name in names):
                return file, "npz"
            file = file.within(packing.ZipMember(packing.only_member(file, "zip", names)))
        else:
            return file, _marked(_MARKS, head)
    raise InputError(f"{file} is packed more than {_MOST_WRAPPINGS} times over. Unpack it first.")


def _marked(marks: dict[str, bytes], head: bytes) -> str | None:
    return next((name for name, mark in marks.items() if re.match(mark, head)), None)


def _text_format(text: Text) -> str:
    lines = [line.strip() for line in text.lines(text.sample(), "replace")]
    lines = [line for line in lines if line and line[0] not in "%#"][:50]
    first = lines[0] if lines else ""
    if first.lower().startswith(("@relation", "@attribute")):
        return "arff"
    objects = [bool(re.fullmatch(r'\{\s*(".*)?\}', line)) for line in lines]
    if lines and (objects[0] or 2 * sum(objects) > len(lines)):
        return "jsonl"
    if re.match(r'\{\s*("|$)|\[\s*([{\[]|$)|<[?!a-zA-Z][^,;\t]*>', first):
        raise InputError(
            f"{text.origin} looks like JSON, XML or HTML. Save it as CSV, as Parquet, or as JSON "
            "Lines with one object on each line."
        )
    return "libsvm" if looks_like_libsvm(lines) else "csv"
