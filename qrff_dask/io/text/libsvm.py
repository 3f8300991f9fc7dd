"""libsvm text, parsed by scikit-learn a span at a time and kept sparse."""

import io
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import scipy.sparse

from qrff_dask.columns.inputs import Loaded, Span, Wanted
from qrff_dask.columns.wording import shown
from qrff_dask.errors import InputError
from qrff_dask.io.hints import Hints
from qrff_dask.io.text.lines import Text

_FIRST_WORD = re.compile(rb"(?m)^[ \t]*([^\s#]+)")


@dataclass(frozen=True, kw_only=True)
class Libsvm(Text):
    """Column j of a span's matrix is index j of the file: the base is settled on all the input."""

    def load(self, span: Span, wanted: Wanted) -> Loaded:
        offset, data = self._lines(span)
        labels = pa.array(_FIRST_WORD.findall(data), pa.binary()).cast(pa.string())
        if not wanted.matrix:
            return Loaded(len(labels), {0: labels})
        if not self.names:
            data = _FIRST_WORD.sub(rb"0 \1", data)
        try:
            rows = _parse(data)
        except (ValueError, OverflowError):
            raise self._broken(offset, data.split(b"\n")) from None
        return Loaded(rows.shape[0], {0: labels}, rows)

    def place(self, span: Span, row: int) -> str:
        offset, data = self._lines(span)
        start = [word.start() for word in _FIRST_WORD.finditer(data)][row]
        return self.line_at(offset, data.count(b"\n", 0, start))

    def _lines(self, span: Span) -> tuple[int, bytes]:
        offset, stored = self.block(span)
        return offset, self.utf8(stored, offset).replace(self.newline, b"\n").rstrip(b"\x1a")

    def _broken(self, offset: int, lines: list[bytes]) -> InputError:
        low, high, cause = 0, len(lines), ""
        while high - low > 1 or not cause:
            middle = (low + high + 1) // 2
            try:
                _parse(b"\n".join(lines[low:middle]))
                low = middle
            except (ValueError, OverflowError) as error:
                high, cause = middle, str(error) if middle - low == 1 else ""
        return InputError(
            f"{self.line_at(offset, low)}: {shown(lines[low].decode().strip())} is not a libsvm "
            f"row ({shown(cause)}). Write one number as the label, then index:value pairs with "
            "rising indices and finite values."
        )


def _parse(data: bytes) -> scipy.sparse.csr_array:
    from sklearn.datasets import load_svmlight_file

    rows = scipy.sparse.csr_array(load_svmlight_file(io.BytesIO(data), zero_based=True)[0])
    if not np.isfinite(rows.data).all():
        raise ValueError("a value is not finite")
    return rows


def open_libsvm(text: Text, hints: Hints) -> Libsvm:
    first = _FIRST_WORD.search(text.sample())
    names = () if first and b":" in first[1] else ("label",)
    return text.as_format(Libsvm, names=names, format="libsvm")


def looks_like_libsvm(lines: list[str]) -> bool:
    number = r"[-+]?[.\d]+(?:[eE][-+]?\d+)?"
    row = rf"({number}(,{number})*\s+)?(qid:\d+\s+)?(\d+:{number}(\s+|$))+(#.*)?"
    # The start of a line is enough, and a row may be nothing but its label.
    starts = [" ".join(line.split(maxsplit=4)[:4])[:200] for line in lines]
    pairs = [re.fullmatch(row, start) for start in starts]
    labels = [re.fullmatch(number, start) for start in starts]
    fits = [bool(pair or label) for pair, label in zip(pairs, labels, strict=True)]
    return any(pairs) and fits[0] and 2 * sum(fits) >= len(fits)
