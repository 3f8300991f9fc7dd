"""libsvm text, parsed by scikit-learn a span at a time and kept sparse."""

import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from qrff_dask.errors import InputError
from qrff_dask.readers.base import Batch, Wishes, shown
from qrff_dask.readers.lines import Text

_FIRST_WORD = re.compile(rb"(?m)^[ \t]*([^\s#]+)")


@dataclass(frozen=True, kw_only=True)
class Libsvm(Text):
    """Column j of a batch's matrix is index j of the file: the base is settled on all the input."""

    def load(self, span: Any, numeric: Collection[int], matrix: bool) -> Batch:
        offset, data = self._lines(span)
        labels = _FIRST_WORD.findall(data)
        if not self.names:
            data = _FIRST_WORD.sub(rb"0 \1", data)
        try:
            rows = _parse(data)
        except (ValueError, OverflowError):
            raise self._broken(offset, data.split(b"\n")) from None
        return Batch(rows.shape[0], [pa.array(labels, pa.binary()).cast(pa.string())], rows)

    def place(self, span: Any, row: int) -> str:
        offset, data = self._lines(span)
        start = [word.start() for word in _FIRST_WORD.finditer(data)][row]
        return self.line_at(offset, data.count(b"\n", 0, start))

    def _lines(self, span: Any) -> tuple[int, bytes]:
        offset, data = self.block(span)
        return offset, data.replace(self.newline, b"\n").rstrip(b"\x1a")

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


def open_libsvm(text: Text, wishes: Wishes) -> Libsvm:
    first = _FIRST_WORD.search(text.sample())
    names = () if first and b":" in first[1] else ("label",)
    return Libsvm(**text.fields() | {"names": names, "kind": "libsvm"})


def rebased(rows: scipy.sparse.csr_array, base: int, width: int) -> scipy.sparse.csr_array:
    """A batch's matrix with index `base` as its first column, cut or widened to `width`."""
    rows.resize(rows.shape[0], base + width)
    rows = rows[:, base:]
    # The parser's 64-bit indices take room, and some of scikit-learn refuses them.
    parts = rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return scipy.sparse.csr_array(parts, shape=rows.shape)
