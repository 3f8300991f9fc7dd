"""Text files as spans of whole lines, in UTF-8 whatever they were saved in."""

import codecs
import dataclasses
import io
import itertools
import re
from dataclasses import dataclass
from typing import Any, BinaryIO, Self, TypeVar

from qrff_dask.columns.inputs import Divided, Input, Misread
from qrff_dask.columns.options import spelt
from qrff_dask.errors import InputError
from qrff_dask.io.files import File
from qrff_dask.io.hints import Hints
from qrff_dask.io.text import encodings

BLOCK_BYTES = 2**23
LINE_BYTES = 2**23
_SAMPLE_BYTES = 2**17
_SAMPLE_LINES = 8

Format = TypeVar("Format", bound="Text")


@dataclass(frozen=True, kw_only=True)
class Text(Input):
    """The data lies from byte `start` to `stop`, or to the end.

    A span holds the lines that begin within its two offsets. `encoding` is None while only ASCII
    has been seen, and `legacy` is what to take then for bytes that are not UTF-8.
    """

    origin: File
    start: int = 0
    stop: int | None = None
    newline: bytes = b"\n"
    encoding: str | None = None
    legacy: str = "cp1252"

    def as_format(self, subclass: type[Format], **changes: Any) -> Format:
        """The same file as an object of a subclass."""
        own = {item.name: getattr(self, item.name) for item in dataclasses.fields(Text)}
        return subclass(**own | changes)

    def noting(self, notice: str, **changes: Any) -> Self:
        """With some changes, and a notice about them."""
        notices = (*self.notices, f"{self.origin}{notice}")
        return dataclasses.replace(self, notices=notices, **changes)

    def inside_quotes(self, data: bytes, continued: bool = False) -> bool:
        """Whether `data` ends within a quoted cell; `continued` says that it begins within one."""
        return False

    def adapted(self, data: bytes, offset: int, hints: Hints) -> Self:
        """This file, with whatever a careful look at more of its lines shows."""
        return self

    def end(self) -> int:
        """The offset at which the data stops."""
        with self.origin.open() as stream:
            return stream.seek(0, io.SEEK_END) if self.stop is None else self.stop

    def divided(self, hints: Hints) -> Divided:
        """A plain file is cut anywhere, unless care is needed. Any other is read through anyway."""
        end = self.end()
        if not (hints.careful or self.origin.wrappings):
            starts = range(self.start, end, BLOCK_BYTES)
            return Divided(self, [(cut, min(cut + BLOCK_BYTES, end)) for cut in starts])
        text, cuts = self, [self.start]
        with self.origin.open() as stream:
            stream.seek(self.start)
            while data := stream.read(max(0, min(BLOCK_BYTES, end - cuts[-1]))):
                data += self._rest_of_line(stream) if stream.tell() < end else b""
                text, block_end = text.decided(data), stream.tell()
                text = text.adapted(data, cuts[-1], hints) if hints.careful else text
                quoted = text.inside_quotes(data)
                while quoted:
                    line = self._rest_of_line(stream)
                    if not line or stream.tell() - block_end > LINE_BYTES:
                        raise _unclosed(text, cuts[-1], data)
                    quoted = text.inside_quotes(line, continued=True)
                cuts.append(stream.tell())
        return Divided(text, list(itertools.pairwise(cuts)))

    def decided(self, data: bytes) -> Self:
        """This file, with the encoding that `data` shows if none was known."""
        if self.encoding or data.isascii():
            return self
        if encodings.is_utf8(data) or encodings.mostly_utf8(data):
            return dataclasses.replace(self, encoding="utf-8")
        return self.noting(
            f" is not UTF-8, and was read as {self.legacy}. If that is wrong: "
            f"{spelt('encoding', 'NAME')}.",
            encoding=self.legacy,
        )

    def block(self, span: tuple[int, int]) -> tuple[int, bytes]:
        """The offset of the span's first line, and its lines as they are stored."""
        start, stop = span
        with self.origin.open() as stream:
            if start > self.start:
                stream.seek(start - 1)
                start += len(self._rest_of_line(stream)) - 1
            if start >= stop:
                return start, b""
            stream.seek(stop - 1)
            stop += len(self._rest_of_line(stream)) - 1
            stream.seek(start)
            return start, stream.read(stop - start)

    def utf8(self, data: bytes, offset: int, errors: str = "strict") -> bytes:
        encoding = self.encoding or "utf-8"
        if encoding == "utf-8" and encodings.is_utf8(data):
            return data
        try:
            return data.decode(encoding, errors).encode()
        except UnicodeDecodeError as error:
            raise Misread(
                f"{self.line_at(offset + error.start)}: the byte {data[error.start]:#x} is not "
                f"{encoding} text. Correct it, or set {spelt('encoding', 'NAME')}: "
                f"{encodings.readings_of(data, error.start)}."
            ) from None

    def line_number(self, offset: int) -> int:
        """Of the line that holds byte `offset`."""
        with self.origin.open() as stream:
            sizes = (min(BLOCK_BYTES, offset - start) for start in range(0, offset, BLOCK_BYTES))
            return 1 + sum(stream.read(size).count(self.newline) for size in sizes)

    def line_at(self, offset: int, further: int = 0) -> str:
        """The file and the line, `further` lines below the one that holds byte `offset`."""
        return f"{self.origin}, line {self.line_number(offset) + further}"

    def sample(self, size: int = _SAMPLE_BYTES) -> bytes:
        """The data's first whole lines: about `size` bytes, and at least a few lines."""
        with self.origin.open() as stream:
            stream.seek(self.start)
            data = stream.read(size) + self._rest_of_line(stream)
            for _ in range(_SAMPLE_LINES - data.count(self.newline)):
                data += self._rest_of_line(stream) if len(data) < 2 * LINE_BYTES else b""
        return data if self.stop is None else data[: self.stop - self.start]

    def lines(self, data: bytes, errors: str = "strict") -> list[str]:
        """A sample's lines, with their ends."""
        lines = self.utf8(data, self.start, errors).splitlines(keepends=True)
        return [line.decode() for line in lines]

    def after(self, data: bytes, count: int) -> int:
        """The offset that follows the first `count` lines of a sample."""
        return self.start + sum(map(len, data.splitlines(keepends=True)[:count]))

    def _rest_of_line(self, stream: BinaryIO) -> bytes:
        start, data, size = stream.tell(), b"", 256
        while (end := data.find(self.newline)) < 0 and len(data) <= LINE_BYTES:
            if not (more := stream.read(size := min(4 * size, 2**20))):
                return data
            data += more
        if not 0 <= end <= LINE_BYTES:
            raise InputError(
                f"{self.line_at(start)} is longer than the limit of {LINE_BYTES:,} bytes. Check "
                "that this is a text table; save very wide rows as .npy, Zarr or HDF5."
            )
        stream.seek(start + end + 1)
        return data[: end + 1]


def _unclosed(text: Text, offset: int, data: bytes) -> Misread:
    opened, quoted = 0, False
    for number, line in enumerate(data.split(text.newline)):
        opened = opened if quoted else number
        quoted = text.inside_quotes(line, continued=quoted)
    return Misread(
        f"{text.line_at(offset, opened)} opens a quote that does not close within the file or "
        f"the limit of {LINE_BYTES:,} bytes. Close the quote or remove it."
    )


def open_text(file: File, hints: Hints) -> Text:
    """Find the encoding and the line ends. A byte-order mark overrules the options."""
    encoding = hints.options.encoding
    habits = {"encoding": encoding} if encoding else {}
    encoding = encoding and codecs.lookup(encoding).name.removesuffix("-sig")
    if wide := encodings.wide_encoding(file.head(4), encoding):
        file, encoding, habits = file.within(encodings.Recoding(wide)), "utf-8", {}
    head = file.head(_SAMPLE_BYTES)
    unpadded = head.rstrip(b"\0")
    if len(unpadded) - len(unpadded.translate(None, bytes(range(9)))) > max(1, len(head) / 100):
        raise InputError(
            f"{file} is neither text nor in a known format. Save it as CSV or Parquet, or name "
            f"its format or encoding, as in {spelt('format', 'hdf5')}."
        )
    marks = re.match(rb"(\xef\xbb\xbf)*", head)
    start = marks.end() if marks else 0
    text = Text(
        origin=file,
        format="csv",
        names=(),
        start=start,
        newline=b"\r" if head.count(b"\r") > 2 * head.count(b"\n") + 1 else b"\n",
        encoding="utf-8" if start else encoding,
        legacy=hints.habits.encoding or "cp1252",
        markers=hints.markers,
        habits=habits,
    )
    return text.decided(text.sample())
