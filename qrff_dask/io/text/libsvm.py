"""Reads libsvm text, which scikit-learn parses into a sparse matrix for each span."""

import io
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import scipy.sparse

from qrff_dask.columns.inputs import LoadedSpan, LoadRequest, ReadRequest, Span
from qrff_dask.columns.messages import shown
from qrff_dask.errors import InputError
from qrff_dask.io.text.lines import TextInput

_FIRST_WORD = re.compile(rb"(?m)^[ \t]*([^\s#]+)")
_NUMBER = r"[-+]?[.\d]+(?:[eE][-+]?\d+)?"
_ROW = re.compile(rf"({_NUMBER}(,{_NUMBER})*\s+)?(qid:\d+\s+)?(\d+:{_NUMBER}(\s+|$))+(#.*)?")


@dataclass(frozen=True, kw_only=True)
class LibsvmInput(TextInput):
    """A libsvm file, whose only named column is the label, if it has labels.

    Index j of the file is column j of a span's matrix. Whether indices count from 0 or from 1 is
    decided later, from all the input.
    """

    def load(self, span: Span, wanted: LoadRequest) -> LoadedSpan:
        offset, data = self._read_lines(span)
        labels = pa.array(_FIRST_WORD.findall(data), pa.binary()).cast(pa.string())
        if not wanted.matrix:
            return LoadedSpan(len(labels), {0: labels})
        if not self.names:
            data = _FIRST_WORD.sub(rb"0 \1", data)  # The parser needs a label on each line.
        try:
            matrix = _parse(data)
        except (ValueError, OverflowError):
            raise self._broken_line_error(data.split(b"\n"), offset) from None
        return LoadedSpan(matrix.shape[0], {0: labels}, matrix)

    def name_row(self, span: Span, row: int) -> str:
        offset, data = self._read_lines(span)
        start = [word.start() for word in _FIRST_WORD.finditer(data)][row]
        return self.name_line(offset, data.count(b"\n", 0, start))

    def _read_lines(self, span: Span) -> tuple[int, bytes]:
        offset, stored = self.read_span(span)
        return offset, self.to_utf8(stored, offset).replace(self.newline, b"\n").rstrip(b"\x1a")

    def _broken_line_error(self, lines: list[bytes], offset: int) -> InputError:
        """Find the first broken line by bisection, since the parser's error does not name it."""
        low, high, cause = 0, len(lines), ""
        while high - low > 1 or not cause:
            middle = (low + high + 1) // 2
            try:
                _parse(b"\n".join(lines[low:middle]))
                low = middle
            except (ValueError, OverflowError) as error:
                high, cause = middle, str(error) if middle - low == 1 else ""
        return InputError(
            f"{self.name_line(offset, low)}: {shown(lines[low].decode().strip())} is not a libsvm "
            f"row ({shown(cause)}). Write one number as the label, then index:value pairs with "
            "rising indices and finite values."
        )


def open_libsvm(text: TextInput, request: ReadRequest) -> LibsvmInput:
    first = _FIRST_WORD.search(text.read_sample())
    names = () if first and b":" in first[1] else ("label",)
    return text.as_format(LibsvmInput, names=names, format="libsvm")


def looks_like_libsvm(lines: list[str]) -> bool:
    """Return whether the first line and at least half of all lines begin as libsvm rows do."""
    starts = [" ".join(line.split(maxsplit=4)[:4])[:200] for line in lines]
    # A row of zeros is nothing but its label, so only some rows need to have index:value pairs.
    fits = [bool(_ROW.fullmatch(start) or re.fullmatch(_NUMBER, start)) for start in starts]
    return any(map(_ROW.fullmatch, starts)) and fits[0] and sum(fits) >= len(fits) / 2


def _parse(data: bytes) -> scipy.sparse.csr_array:
    from sklearn.datasets import load_svmlight_file

    matrix = scipy.sparse.csr_array(load_svmlight_file(io.BytesIO(data), zero_based=True)[0])
    if not np.isfinite(matrix.data).all():
        raise ValueError("a value is not finite")
    return matrix
