"""Recognizes a file's format by its contents, and hands the file to that format's reader."""

import re
from collections.abc import Callable, Iterable, Sequence

from qrff_dask.columns.inputs import Input, ReadRequest, SplitInput
from qrff_dask.columns.messages import listed
from qrff_dask.columns.options import ARRAY_FORMATS
from qrff_dask.errors import InputError
from qrff_dask.io.binary.arrays import open_arrays
from qrff_dask.io.binary.parquet import open_parquet
from qrff_dask.io.binary.workbooks import is_workbook, open_workbook
from qrff_dask.io.files import File, decompress, detect_signature, list_tar, list_zip, untar, unzip
from qrff_dask.io.path_columns import InputWithPaths, with_path_columns
from qrff_dask.io.text import small_files
from qrff_dask.io.text.arff import open_arff
from qrff_dask.io.text.dialect import can_share_dialect, open_delimited, open_in_same_dialect
from qrff_dask.io.text.jsonl import open_jsonl
from qrff_dask.io.text.libsvm import looks_like_libsvm, open_libsvm
from qrff_dask.io.text.lines import TextInput, open_text

_SIGNATURE_BYTES = 520  # HDF5's signature of 8 bytes may come after 512 others.
_MAX_PACKINGS = 3
_MAX_EXAMINED_LINES = 50

_TEXT_OPENERS: dict[str, Callable[[TextInput, ReadRequest], TextInput]] = {
    "csv": open_delimited,
    "arff": open_arff,
    "libsvm": open_libsvm,
    "jsonl": open_jsonl,
}


def in_batches(files: list[File], request: ReadRequest, first: Input) -> list[list[File]]:
    """Return the files after the `first` in order, in a list for each call of `open_batch`."""
    return request.rules.run(small_files.batches, files, _as_stored(first))


def open_batch(files: list[File], request: ReadRequest, first: Input | None) -> list[SplitInput]:
    """Return the inputs of some files, with the columns of their paths. Small files are joined."""
    model, opened = first and _as_stored(first), []
    items: Iterable[File | small_files.JoinedInput] = files
    if len(files) > 1 and can_share_dialect(model):
        items = small_files.join_files(files, model, request)
    for item in items:
        if isinstance(item, File):
            members, split = [item], open_file(item, request, model)
        else:
            members, split = list(item.origin.members), SplitInput(item, [(0, item.stop)])
        opened.append(split._replace(input=with_path_columns(split.input, members, request, first)))
    return opened


def _as_stored(input: Input) -> Input:
    return input.stored if isinstance(input, InputWithPaths) else input


def open_file(file: File, request: ReadRequest, first: Input | None = None) -> SplitInput:
    """Return the file's layout and its spans of rows, reading no more of it than is needed.

    `first` is the first of the files that are read together, whose dialect this one may share.
    """
    file, detected = _unpack(file.probe_ranges(), request)
    format = request.options.format or detected
    if detected in ("zarr", "npz"):
        format = detected
    elif format in ("zarr", "npz"):
        raise InputError(f"{file} is not in the format {format!r}. Leave the format out.")
    if request.options.sheet is not None and format != "excel":
        raise InputError(f"sheet applies to workbooks, and {file} is none. Leave it out.")
    if format == "excel":
        return open_workbook(file, request)
    if format == "parquet":
        return open_parquet(file, request)
    if format in ARRAY_FORMATS:
        return open_arrays(file, format, request)
    text = open_text(file, request)
    table: TextInput | None = request.rules.run(open_in_same_dialect, first, text)
    table = table or _TEXT_OPENERS[format or _detect_text_format(text)](text, request)
    return table.split_into_spans(request)


def _unpack(file: File, request: ReadRequest) -> tuple[File, str | None]:
    """Return the file inside any compression and archive, and its format, or None for text."""
    if file.is_zarr:
        return file, "zarr"
    while len(file.filters) <= _MAX_PACKINGS:
        kind = request.rules.run(detect_signature, file.read(_SIGNATURE_BYTES))
        if kind in ("gzip", "bz2", "xz", "zstd"):
            file = file.through(decompress, kind)
        elif kind == "tar":
            file = file.through(untar, _only_member(file, kind, list_tar(file)))
        elif kind == "zip":
            names = [member.filename for member in list_zip(file)]
            if is_workbook(names):
                return file, "excel"
            if names and all(name.endswith(".npy") for name in names):
                return file, "npz"
            file = file.through(unzip, _only_member(file, kind, names))
        else:
            return file, kind
    raise InputError(f"{file} is packed more than {_MAX_PACKINGS} times over. Unpack it first.")


def _only_member(file: File, kind: str, names: Sequence[str]) -> str:
    if len(names) != 1:
        raise InputError(
            f"{file} is a {kind} archive that must hold one file, but holds "
            f"{listed(names) or 'none'}. Unpack it and name the files to read."
        )
    return names[0]


def _detect_text_format(text: TextInput) -> str:
    """Return the format that the first lines show, apart from comments. The default is CSV."""
    lines = [line.strip() for line in text.decode_lines(text.read_sample(), "replace")]
    lines = [line for line in lines if line and not line.startswith(("%", "#", "// "))]
    lines = lines[:_MAX_EXAMINED_LINES]
    first = lines[0] if lines else ""
    if first.lower().startswith(("@relation", "@attribute")):
        return "arff"
    is_object = [bool(re.fullmatch(r'\{\s*(".*)?\}', line)) for line in lines if line != "null"]
    if is_object and (is_object[0] or sum(is_object) > len(is_object) / 2):
        return "jsonl"
    if re.match(r'\{\s*("|$)|\[\s*([{\[]|$)|<[?!a-zA-Z][^,;\t]*>', first):
        raise InputError(
            f"{text.origin} looks like JSON, XML or HTML. Save it as CSV, as Parquet, or as JSON "
            "Lines with one object on each line."
        )
    return "libsvm" if looks_like_libsvm(lines) else "csv"
