"""Many texts at once, with the few operations that parsing them needs."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

ArrowColumn: TypeAlias = pa.Array | pa.ChunkedArray

_INVISIBLE = "\0\x1a\ufeff\u200b"
_FEW = 64  # So few texts take Python less time than a call takes Arrow.


class Texts:
    """An Arrow array of strings without nulls. Patterns are RE2's."""

    def __init__(self, array: pa.Array) -> None:
        self.array = array

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Texts":
        return cls(pa.array(list(texts), pa.string()))

    def __len__(self) -> int:
        return len(self.array)

    def tolist(self) -> list[str]:
        return self.array.to_pylist()

    def where(self, mask: np.ndarray) -> "Texts":
        return Texts(self.array.filter(mask))

    def among(self, choices: Collection[str]) -> np.ndarray:
        if len(self) <= _FEW:
            return np.array([text in choices for text in self.tolist()], bool)
        found = pc.is_in(self.array, pa.array(choices, pa.string()))
        return found.to_numpy(zero_copy_only=False)

    def match(self, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(self.array, pattern).to_numpy(zero_copy_only=False)

    def any_match(self, pattern: str) -> bool:
        """For a pattern that means the same to Python."""
        if len(self) <= _FEW:
            return any(map(re.compile(pattern, re.ASCII).search, self.tolist()))
        return bool(self.match(pattern).any())

    def replaced(self, pattern: str, replacement: str) -> "Texts":
        return Texts(pc.replace_substring_regex(self.array, pattern, replacement))

    def floats(self) -> np.ndarray | None:
        """The numbers, if every text is one as programs write it."""
        try:
            return np.asarray(self.array.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None


def as_text(column: ArrowColumn) -> pa.Array:
    """A column's values as strings, with "" for null."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    column = column if column.type == pa.string() else column.cast(pa.string())
    return column.fill_null("") if column.null_count else column


def distinct_texts(column: ArrowColumn) -> tuple[Texts, np.ndarray]:
    """A column's trimmed texts, each about once, and every row's index into them."""
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())  # The text must give back the very same value.
    encoded = as_text(column).dictionary_encode()
    if len(encoded.dictionary) <= _FEW and all(map(_is_clean, encoded.dictionary.to_pylist())):
        return Texts(encoded.dictionary), encoded.indices.to_numpy()
    texts = pc.utf8_trim_whitespace(pc.utf8_trim(encoded.dictionary, _INVISIBLE))
    if not pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        texts = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()])
    return Texts(pc.replace_substring(texts, "\r\n", "\n")), encoded.indices.to_numpy()


def _is_clean(text: str) -> bool:
    return text.isascii() and text.isprintable() and text == text.strip()
