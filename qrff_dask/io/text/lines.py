"""What all text formats share: finding the encoding, and cutting a file into spans of whole lines.

A plain file is cut at regular offsets without being read, and its encoding is guessed from its
start. If a cut falls within a quoted cell, or a later byte does not fit, the task that meets it
raises `MisreadError`. The file is then opened again, and read through (`ReadRequest.careful`).
"""

import codecs
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, Self, TypeVar

import pyarrow as pa

from qrff_dask.columns.inputs import Input, MisreadError, ReadRequest, SplitInput
from qrff_dask.columns.messages import counted, option_hint, shown
from qrff_dask.errors import InputError
from qrff_dask.io.files import File, read_segments

SPAN_BYTES = 2**23
MAX_LINE_BYTES = 2**23
_SAMPLE_BYTES = 2**17
_MIN_SAMPLE_LINES = 8
_MAX_CONTROL_SHARE = 0.01  # A file with a greater share of the bytes 0 to 8 is not text.

# UTF-16 and UTF-32 show by a byte-order mark, or by the zero that goes with each ASCII character.
_WIDE_SIGNATURES = {
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-16-le": rb"([^\0]\0){2}",
    "utf-16-be": rb"(\0[^\0]){2}",
}
_COMMON_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "shift_jis", "gbk")

_Subclass = TypeVar("_Subclass", bound="TextInput")


@dataclass(frozen=True, kw_only=True)
class TextInput(Input):
    """A text file. A span is a pair of offsets, and holds the lines that begin between them.

    The data lies from byte `start` to byte `stop`, or to the end. `encoding` is None while only
    ASCII has been seen, and becomes `fallback_encoding` if bytes then appear that are not UTF-8.
    `has_comments` says that comments stand among the rows, and that a notice has told of them.
    """

    origin: File
    start: int = 0
    stop: int | None = None
    newline: bytes = b"\n"
    encoding: str | None = None
    fallback_encoding: str = "cp1252"
    has_comments: bool = False

    def as_format(self, subclass: type[_Subclass], **changes: Any) -> _Subclass:
        """Return the same file as an instance of the subclass that reads its format."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(TextInput)}
        return subclass(**fields | changes)

    def with_notice(self, notice: str, **changes: Any) -> Self:
        """Return a copy with these changes, and with a notice that follows the file's name."""
        notices = (*self.notices, f"{self.origin}{notice}")
        return dataclasses.replace(self, notices=notices, **changes)

    def with_encoding_of(self, data: bytes) -> Self:
        """Return a copy with the encoding that `data` shows, unless one is known already."""
        if self.encoding or data.isascii():
            return self
        if _is_utf8(data) or _is_mostly_utf8(data):
            return dataclasses.replace(self, encoding="utf-8")
        return self.with_notice(
            f" is not UTF-8, and was read as {self.fallback_encoding}. If that is wrong: "
            f"{option_hint('encoding', 'NAME')}.",
            encoding=self.fallback_encoding,
        )

    def with_layout_of(self, data: bytes, offset: int, request: ReadRequest) -> Self:
        """Return a copy whose layout also fits `data`, which are the lines from `offset` on."""
        return self

    def comments(self, data: bytes) -> Iterator[re.Match[bytes]]:
        """Yield the comments among some lines in UTF-8."""
        return iter(())

    def with_comments_of(self, data: bytes, offset: int) -> Self:
        """Return a copy that skips comments, if these lines from `offset` on have any."""
        lines = self.to_utf8(data, offset, "replace")
        if self.has_comments or not (comments := list(self.comments(lines))):
            return self
        is_all = offset == self.start and offset + len(data) >= self.end_offset()
        return self.with_notice(
            f": skipped {'' if is_all else 'at least '}{counted(len(comments), 'comment line')}, "
            f"starting {shown(comments[0][0].decode())}.",
            has_comments=True,
        )

    def without_comments(self, data: bytes, offset: int) -> bytes:
        """Return lines in UTF-8 with each comment blank, so that the others keep their numbers."""
        spans = [comment.span() for comment in self.comments(data)]
        if spans and not self.has_comments:
            raise MisreadError(f"{self.name_line(offset)} or a line below is a comment. Remove it.")
        bounds = [0, *itertools.chain(*spans), len(data)]
        return b"".join(data[a:b] for a, b in zip(bounds[::2], bounds[1::2], strict=True))

    def ends_in_quotes(self, data: bytes, starts_in_quotes: bool = False) -> bool:
        """Return whether `data` ends within a quoted cell, where the file must not be cut."""
        return False

    def split_into_spans(self, request: ReadRequest) -> SplitInput:
        """Return the input and its spans, with its layout revised if the file is read through."""
        end = self.end_offset()
        # A packed file has to be read through in any case.
        if not (request.careful or self.origin.filters):
            starts = range(self.start, end, SPAN_BYTES)
            return SplitInput(self, [(start, min(start + SPAN_BYTES, end)) for start in starts])
        text, cuts = self, [self.start]
        with self.origin.open() as stream:
            stream.seek(self.start)
            while data := stream.read(max(0, min(SPAN_BYTES, end - cuts[-1]))):
                if stream.tell() < end:
                    data += self._read_to_newline(stream)
                text = text.with_encoding_of(data)
                if request.careful:
                    text = text.with_layout_of(data, cuts[-1], request)
                # The cut moves down until no quoted cell is open.
                rest, is_closed = text.read_to_closing_quote(stream, data)
                if rest and request.careful:  # The further lines may show a quote to be a stray.
                    text = text.with_layout_of(data + rest, cuts[-1], request)
                if not is_closed and text.ends_in_quotes(data + rest):
                    raise _unclosed_quote_error(text, cuts[-1], data)
                cuts.append(stream.tell())
        return SplitInput(text, list(itertools.pairwise(cuts)))

    def read_to_closing_quote(self, stream: BinaryIO, data: bytes) -> tuple[bytes, bool]:
        """Return the lines after `data` up to the end of an open cell, and whether it has one."""
        rest, in_quotes = bytearray(), self.ends_in_quotes(data)
        while in_quotes and len(rest) <= MAX_LINE_BYTES and (line := self._read_to_newline(stream)):
            rest += line
            in_quotes = self.ends_in_quotes(line, starts_in_quotes=True)
        return bytes(rest), not in_quotes

    def end_offset(self) -> int:
        return self.origin.length() if self.stop is None else self.stop

    def read_span(self, span: tuple[int, int]) -> tuple[int, bytes]:
        """Return the offset of the span's first line, and its lines in the file's own encoding."""
        start, stop = span
        with self.origin.open() as stream:
            if start > self.start:
                start = self._next_line_start(stream, start)
            if start >= stop:
                return start, b""
            stop = self._next_line_start(stream, stop)
            stream.seek(start)
            return start, stream.read(stop - start)

    def read_sample(self, size: int = _SAMPLE_BYTES) -> bytes:
        """Return the data's first whole lines: about `size` bytes, but at least a few lines."""
        with self.origin.open() as stream:
            stream.seek(self.start)
            data = stream.read(size) + self._read_to_newline(stream)
            for _ in range(_MIN_SAMPLE_LINES - data.count(self.newline)):
                if len(data) < 2 * MAX_LINE_BYTES:
                    data += self._read_to_newline(stream)
        return data if self.stop is None else data[: self.stop - self.start]

    def decode_lines(self, sample: bytes, errors: str = "strict") -> list[str]:
        return [line.decode() for line in self.to_utf8(sample, self.start, errors).splitlines()]

    def offset_after(self, sample: bytes, n_lines: int) -> int:
        """Return the offset in the file that follows the first `n_lines` of a sample."""
        return self.start + sum(map(len, sample.splitlines(keepends=True)[:n_lines]))

    def to_utf8(self, data: bytes, offset: int, errors: str = "strict") -> bytes:
        """Convert `data` to UTF-8. Its `offset` in the file serves to locate a wrong byte."""
        encoding = self.encoding or "utf-8"
        if encoding == "utf-8" and _is_utf8(data):
            return data
        try:
            return data.decode(encoding, errors).encode()
        except UnicodeDecodeError as error:
            raise MisreadError(
                f"{self.name_line(offset + error.start)}: the byte {data[error.start]:#x} is not "
                f"{encoding} text. Correct it, or set {option_hint('encoding', 'NAME')}: "
                f"{_suggest_code_pages(data, error.start)}."
            ) from None

    def line_number(self, offset: int) -> int:
        """Return the number of the line that holds byte `offset`, counted from 1."""
        with self.origin.open() as stream:
            sizes = (min(SPAN_BYTES, offset - start) for start in range(0, offset, SPAN_BYTES))
            return 1 + sum(stream.read(size).count(self.newline) for size in sizes)

    def name_line(self, offset: int, lines_below: int = 0) -> str:
        """Return "FILE, line N" for the line that is `lines_below` the one at byte `offset`."""
        return f"{self.origin}, line {self.line_number(offset) + lines_below}"

    def _next_line_start(self, stream: BinaryIO, offset: int) -> int:
        """Return the first offset from `offset` on at which a line begins or the file ends."""
        stream.seek(offset - 1)
        return offset - 1 + len(self._read_to_newline(stream))

    def _read_to_newline(self, stream: BinaryIO) -> bytes:
        # The stream's own readline would not stop at a lone carriage return.
        start, data, size = stream.tell(), b"", 2**10
        while (end := data.find(self.newline)) < 0 and len(data) <= MAX_LINE_BYTES:
            if not (more := stream.read(size)):
                return data
            data, size = data + more, min(4 * size, 2**20)
        if not 0 <= end <= MAX_LINE_BYTES:
            raise InputError(
                f"{self.name_line(start)} is longer than the limit of {MAX_LINE_BYTES:,} bytes. "
                "Check that this is a text table; save very wide rows as .npy, Zarr or HDF5."
            )
        stream.seek(start + end + 1)
        return data[: end + 1]


def _unclosed_quote_error(text: TextInput, offset: int, data: bytes) -> MisreadError:
    opening_line, in_quotes = 0, False
    for number, line in enumerate(data.split(text.newline)):
        if not in_quotes:
            opening_line = number
        in_quotes = text.ends_in_quotes(line, in_quotes)
    return MisreadError(
        f"{text.name_line(offset, opening_line)} opens a quote that does not close within the file "
        f"or the limit of {MAX_LINE_BYTES:,} bytes. Close the quote or remove it."
    )


def open_text(file: File, request: ReadRequest) -> TextInput:
    """Find a text file's encoding and line ends. A byte-order mark overrules the options."""
    given = request.options.encoding
    encoding = given and codecs.lookup(given).name.removesuffix("-sig")
    # Lines are found by a single byte, so UTF-16 and UTF-32 are converted as a whole.
    if wide := _wide_encoding(file.read(4), encoding):
        file, encoding, given = file.through(_recode_to_utf8, wide), "utf-8", None
    head = file.read(_SAMPLE_BYTES)
    unpadded = head.rstrip(b"\0")
    n_control_bytes = len(unpadded) - len(unpadded.translate(None, bytes(range(9))))
    if n_control_bytes > max(1, _MAX_CONTROL_SHARE * len(head)):
        raise InputError(
            f"{file} is neither text nor in a known format. Save it as CSV or Parquet, or name "
            f"its format or encoding, as in {option_hint('format', 'hdf5')}."
        )
    byte_order_marks = re.match(rb"(\xef\xbb\xbf)+", head)
    text = TextInput(
        origin=file,
        format="csv",
        names=(),
        start=byte_order_marks.end() if byte_order_marks else 0,
        newline=b"\r" if head.count(b"\r") > 2 * head.count(b"\n") + 1 else b"\n",
        encoding="utf-8" if byte_order_marks else encoding,
        fallback_encoding=request.training_dialect.encoding or "cp1252",
        markers=request.markers,
        dialect={"encoding": given} if given else {},
    )
    return text.with_encoding_of(text.read_sample())


def has_line_starting(data: bytes, marks: Iterable[bytes]) -> bool:
    """Return whether a line begins with one of the marks. This is far quicker than a pattern."""
    return any(
        mark[:1] in data and (data.startswith(mark) or b"\n" + mark in data or b"\r" + mark in data)
        for mark in marks
    )


def as_arrow_binary(data: bytes) -> pa.Array:
    """Return `data` as an Arrow array of one value, without copying it."""
    offsets = pa.array([0, len(data)], pa.int64()).buffers()[1]
    return pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(data)])


def _wide_encoding(head: bytes, given: str | None) -> str | None:
    """Return the form of UTF-16 or UTF-32 that the first bytes show or the caller gave, if any."""
    for encoding, signature in _WIDE_SIGNATURES.items():
        if re.match(signature, head):
            return encoding
    return given if given and given.startswith(("utf-16", "utf-32")) else None


def _recode_to_utf8(stream: BinaryIO, encoding: str) -> Iterator[bytes]:
    return (text.encode() for text in codecs.iterdecode(read_segments(stream), encoding))


def _is_utf8(data: bytes) -> bool:
    try:
        as_arrow_binary(data).view(pa.large_string()).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _is_mostly_utf8(data: bytes) -> bool:
    """Return whether `data` is UTF-8 with a few flaws, of which a code page would make nonsense."""
    text = data.decode(errors="replace")
    n_non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return text.count("\ufffd") <= n_non_ascii / 2


def _suggest_code_pages(data: bytes, position: int) -> str:
    """Return how the word around a byte reads in each common code page that can decode it."""
    separator = re.compile(rb"[\s,;|\"]")
    before, after = data[max(0, position - 20) : position], data[position : position + 20]
    word = separator.split(before)[-1] + separator.split(after)[0]
    texts = {page: word.decode(page, "replace") for page in _COMMON_CODE_PAGES}
    return ", ".join(f"{page} gives {shown(t)}" for page, t in texts.items() if "\ufffd" not in t)
