"""Text files as spans of whole lines, in UTF-8 whatever they were saved in."""

import codecs
import dataclasses
import itertools
import re
from dataclasses import dataclass
from typing import Any, Self

import pyarrow as pa

from qrff_dask.errors import InputError
from qrff_dask.readers.base import Misread, Opened, Wishes
from qrff_dask.readers.files import Source
from qrff_dask.readers.options import spelt

BLOCK_BYTES = 2**23
LINE_BYTES = 2**23
_SAMPLE_BYTES = 2**17
_SAMPLE_LINES = 8
_WIDE_MARKS = (
    (rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-32"),
    (rb"\xff\xfe|\xfe\xff", "utf-16"),
    (rb"([^\0]\0){2}", "utf-16-le"),
    (rb"(\0[^\0]){2}", "utf-16-be"),
)


@dataclass(frozen=True, kw_only=True)
class Text(Opened):
    """The data begins at byte `start`. A span holds the lines that begin within its two offsets.

    `encoding` is None while only ASCII has been seen, and `legacy` is what to take then for bytes
    that are not UTF-8.
    """

    start: int = 0
    newline: bytes = b"\n"
    encoding: str | None = None
    legacy: str = "cp1252"

    def inside_quotes(self, data: bytes, continued: bool = False) -> bool:
        """Whether `data` ends within a quoted cell; `continued` says that it begins within one."""
        return False

    def divided(self, careful: bool) -> tuple[Self, list[Any]]:
        text, cuts = self, [self.start]
        with self.source.open() as file:
            if not (careful or self.source.streamed):
                cuts = list(range(self.start, file.seek(0, 2), BLOCK_BYTES))
                return self, [(cut, cut + BLOCK_BYTES) for cut in cuts]
            file.seek(self.start)
            while data := file.read(BLOCK_BYTES):
                data += self._rest_of_line(file)
                text, end = text.decided(data), file.tell()
                quoted = self.inside_quotes(data)
                while quoted:
                    line = self._rest_of_line(file)
                    if not line or file.tell() - end > LINE_BYTES:
                        raise self._unclosed(cuts[-1], data)
                    quoted = self.inside_quotes(line, continued=True)
                cuts.append(file.tell())
        return text, list(itertools.pairwise(cuts))

    def decided(self, data: bytes) -> Self:
        """This file, with the encoding that `data` shows if none was known."""
        if self.encoding or data.isascii():
            return self
        if _is_utf8(data) or _mostly_utf8(data):
            return dataclasses.replace(self, encoding="utf-8")
        notice = f"{self.source} is not UTF-8, and was read as {self.legacy}. If that is wrong: "
        notices = (*self.notices, notice + spelt("encoding", "NAME") + ".")
        return dataclasses.replace(self, encoding=self.legacy, notices=notices)

    def block(self, span: tuple[int, int]) -> tuple[int, bytes]:
        """The offset of the span's first line, and its lines as UTF-8."""
        start, stop = span
        with self.source.open() as file:
            if start > self.start:
                file.seek(start - 1)
                start += len(self._rest_of_line(file)) - 1
            if start >= stop:
                return start, b""
            file.seek(stop - 1)
            stop += len(self._rest_of_line(file)) - 1
            file.seek(start)
            return start, self.utf8(file.read(stop - start), start)

    def utf8(self, data: bytes, offset: int) -> bytes:
        encoding = self.encoding or "utf-8"
        if encoding == "utf-8" and _is_utf8(data):
            return data
        try:
            return data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise Misread(
                f"{self.line_at(offset + error.start)}: the byte {data[error.start]:#x} is not "
                f"{encoding} text. Correct it, or set {spelt('encoding', 'NAME')}."
            ) from None

    def line_at(self, offset: int, further: int = 0) -> str:
        """The file and the line, `further` lines below the one that holds byte `offset`."""
        with self.source.open() as file:
            for start in range(0, offset, BLOCK_BYTES):
                further += file.read(min(BLOCK_BYTES, offset - start)).count(self.newline)
        return f"{self.source}, line {further + 1}"

    def _rest_of_line(self, file: Any) -> bytes:
        start, data, size = file.tell(), b"", 256
        while (end := data.find(self.newline)) < 0 and len(data) <= LINE_BYTES:
            if not (more := file.read(size := min(4 * size, 2**20))):
                return data
            data += more
        if not 0 <= end <= LINE_BYTES:
            raise InputError(
                f"{self.line_at(start)} is longer than the limit of {LINE_BYTES:,} bytes. Check "
                "that this is a text table; save very wide rows as .npy, Zarr or HDF5."
            )
        file.seek(start + end + 1)
        return data[: end + 1]

    def _unclosed(self, offset: int, data: bytes) -> InputError:
        opened, quoted = 0, False
        for number, line in enumerate(data.split(self.newline)):
            opened = opened if quoted else number
            quoted = self.inside_quotes(line, continued=quoted)
        return InputError(
            f"{self.line_at(offset, opened)} opens a quote that does not close within the file or "
            f"the limit of {LINE_BYTES:,} bytes. Close the quote or remove it."
        )

    def sample(self, size: int = _SAMPLE_BYTES) -> bytes:
        """The first whole lines from `start` on: about `size` bytes, and at least a few lines."""
        with self.source.open() as file:
            file.seek(self.start)
            data = file.read(size) + self._rest_of_line(file)
            for _ in range(_SAMPLE_LINES - data.count(self.newline)):
                data += self._rest_of_line(file) if len(data) < 2 * LINE_BYTES else b""
        return data

    def lines(self, data: bytes) -> list[str]:
        """A sample's lines, with their ends."""
        return [line.decode() for line in self.utf8(data, self.start).splitlines(keepends=True)]

    def after(self, data: bytes, count: int) -> int:
        """The offset that follows the first `count` lines of a sample."""
        return self.start + sum(map(len, data.splitlines(keepends=True)[:count]))

    def fields(self) -> dict[str, Any]:
        """The arguments with which a subclass goes on from here."""
        return {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}


def _is_utf8(data: bytes) -> bool:
    try:
        as_array(data).view(pa.large_string()).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _mostly_utf8(data: bytes) -> bool:
    """Whether this is UTF-8 with a flaw, which a code page would turn into nonsense."""
    text = data.decode(errors="replace")
    return 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore"))


def as_array(data: bytes) -> pa.Array:
    """`data` as an Arrow array of one value, without a copy."""
    offsets = pa.array([0, len(data)], pa.int64()).buffers()[1]
    return pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(data)])


def open_text(source: Source, wishes: Wishes) -> Text:
    """Find the encoding and the line ends. A byte-order mark overrules the options."""
    head, encoding = source.head(4), wishes.options.encoding
    habits = {"encoding": encoding} if encoding else {}
    encoding = encoding and codecs.lookup(encoding).name.removesuffix("-sig")
    wide = next((name for mark, name in _WIDE_MARKS if re.match(mark, head)), None)
    if wide or (encoding or "").startswith(("utf-16", "utf-32")):
        source, encoding = dataclasses.replace(source, wide=wide or encoding), "utf-8"
        habits = {}
    head = source.head(_SAMPLE_BYTES)
    if len(re.findall(rb"[\0-\x08]", head.rstrip(b"\0"))) > max(1, len(head) / 100):
        raise InputError(
            f"{source} is neither text nor in a known format. Save it as CSV or Parquet, or name "
            f"its format or encoding, as in {spelt('format', 'hdf5')}."
        )
    marks = re.match(rb"(\xef\xbb\xbf)*", head)
    start = marks.end() if marks else 0
    text = Text(
        source=source,
        names=(),
        start=start,
        newline=b"\r" if head.count(b"\r") > 2 * head.count(b"\n") + 1 else b"\n",
        encoding="utf-8" if start else encoding,
        legacy=wishes.habits.encoding or "cp1252",
        habits=habits,
    )
    return text.decided(text.sample())
