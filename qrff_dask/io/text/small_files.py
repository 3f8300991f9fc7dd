"""Reads many small delimited files of one dialect as if they were one.

Opening, scanning and parsing an input each cost some milliseconds, whatever its size. So files that
begin as the first one does, and have nothing but rows below that, are joined. Any other file is
opened by itself, which gives the same rows.
"""

import codecs
import dataclasses
import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO, TypeVar

import numpy as np

from qrff_dask.columns.inputs import Input, ReadRequest
from qrff_dask.io.files import File
from qrff_dask.io.text.boundaries import is_plain_row
from qrff_dask.io.text.delimited import DelimitedInput
from qrff_dask.io.text.dialect import can_share_dialect

Result = TypeVar("Result")

_MIN_FILES = 32  # Fewer files take little time, and each stays a block of its own.
_MAX_FILE_BYTES = 2**17
# These sizes are fixed, so that sums round alike on any scheduler.
_MAX_BATCH_FILES = 512
_MAX_BATCH_BYTES = 2**22
_MAX_CONCURRENT_REQUESTS = 16


@dataclass(frozen=True, kw_only=True)
class JoinedFile(File):
    """The rows of several files, one after another, each without its `preamble`."""

    members: tuple[File, ...]
    preamble: bytes

    def check(self) -> None:
        _map_files(File.check, self.members)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        rows = _map_files(lambda file: _rows_of(file, self.preamble), self.members)
        if None in rows:  # A file begins otherwise than it did.
            self.check()
        yield io.BytesIO(b"".join(filter(None, rows)))


@dataclass(frozen=True, kw_only=True)
class JoinedInput(DelimitedInput):
    """A table in a `JoinedFile`. It has one span, and each of its lines is a row."""

    origin: JoinedFile

    def name_line(self, offset: int, lines_below: int = 0) -> str:
        starts = np.cumsum([0, *self.file_lengths[:-1]])
        index = int(np.searchsorted(starts, lines_below, side="right")) - 1
        line = self.origin.preamble.count(b"\n") + lines_below - starts[index] + 1
        return f"{self.origin.members[index]}, line {line}"


def batches(files: Sequence[File], first: Input) -> list[list[File]]:
    """Return the files in order, in lists that one task opens. Small ones may share a list."""
    if len(files) < _MIN_FILES or not can_share_dialect(first):
        return [[file] for file in files]
    found: list[list[File]] = []
    room = -1.0
    for file in files:
        is_small = file.size <= _MAX_FILE_BYTES
        if not is_small or file.size > room or len(found[-1]) == _MAX_BATCH_FILES:
            found.append([])
            room = _MAX_BATCH_BYTES if is_small else -1
        found[-1].append(file)
        room -= file.size
    return found


def join_files(
    files: Sequence[File], first: DelimitedInput, request: ReadRequest
) -> Iterator[JoinedInput | File]:
    """Yield each run of files that can be joined, and the others by themselves."""
    assert first.preamble is not None
    preamble = first.preamble
    pairs = list(zip(files, _map_files(lambda file: _rows_of(file, preamble), files), strict=True))
    if whole := _joined(pairs, first, request):
        yield whole
        return
    for fits, run in itertools.groupby(pairs, lambda pair: bool(_joined([pair], first, request))):
        members = list(run)
        if joined := fits and _joined(members, first, request):
            yield joined
        else:
            yield from (file for file, _ in members)


def _rows_of(file: File, preamble: bytes) -> bytes | None:
    """Return the lines below the preamble, each with its end, or None if the file has another."""
    data = file.read(_MAX_FILE_BYTES).removeprefix(codecs.BOM_UTF8)
    if not data.startswith(preamble):
        return None
    rows = data[len(preamble) :].rstrip(b"\r\n")
    return rows and rows + b"\n"


def _joined(
    pairs: Sequence[tuple[File, bytes | None]], first: DelimitedInput, request: ReadRequest
) -> JoinedInput | None:
    """Return the table of some files, given with their lines, if each of those is a plain row."""
    files, texts = zip(*pairs, strict=True)
    if None in texts:
        return None
    data, lengths = b"".join(texts), tuple(text.count(b"\n") for text in texts)
    if request.options.encoding and not data.isascii() and first.encoding != "utf-8":
        return None
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    last_lines = (text[text.rfind(b"\n", 0, -1) + 1 :].decode() for text in texts if text)
    if not all(is_plain_row(line, first.syntax.delimiter) for line in last_lines):
        return None  # The file may have a footer.
    if first.syntax.with_quoting_of(data) != first.syntax or not first.has_rows(data, sum(lengths)):
        return None
    assert first.preamble is not None
    origin = JoinedFile(
        fs=files[0].fs,
        path=files[0].path,
        size=sum(file.size for file in files),
        stamp="",
        members=files,
        preamble=first.preamble,
    )
    fields = {field.name: getattr(first, field.name) for field in dataclasses.fields(first)}
    fields |= {"origin": origin, "start": 0, "stop": len(data), "file_lengths": lengths}
    fields |= {"newline": b"\n", "encoding": "utf-8", "notices": ()}
    return JoinedInput(**fields)


def _map_files(function: Callable[[File], Result], files: Sequence[File]) -> list[Result]:
    """Call `function` on each file, concurrently if each takes a request."""
    if not all(file.fs.async_impl for file in files):
        return list(map(function, files))
    with ThreadPoolExecutor(_MAX_CONCURRENT_REQUESTS) as pool:
        return list(pool.map(function, files))
