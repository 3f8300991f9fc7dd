"""Columns of text or booleans, whose values are categories."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from qrff_dask.aliases import Json
from qrff_dask.columns.kinds.base import Column, require_valid, saved_list, saved_value
from qrff_dask.columns.messages import counted, listed, option_hint, shown
from qrff_dask.columns.names import fold_name
from qrff_dask.columns.summary import CellTrait, ColumnSummary, ScannedColumn, SummarySpec

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells

MAX_CATEGORIES = 1000  # A column with more is wide, unless it is declared categorical.
FEW_CATEGORIES = 20  # Up to this many values may be categories even if they seldom repeat.
_MIN_IDENTIFIER_ROWS = 10  # From this many rows on, values that never repeat are identifiers.
_MAX_TEXT_LENGTH = 1000

BOOLEAN_WORDS = {"true": "true", "yes": "true", "false": "false", "no": "false"}
_WORDS_FOR_TOTAL = [
    variant + end
    for word in ("Total", "Totals", "Grand total", "Subtotal", "Sum", "Summe", "Gesamt", "Totale")
    for variant in (word, word.title(), word.lower(), word.upper())
    for end in ("", ":")
]


@dataclass(frozen=True)
class Category(Column):
    """A column of categories, each of which is parsed to a code.

    The code is the index in `categories`, or -1 - the CRC-32 of a text that training never saw.
    """

    kind = "category"

    @classmethod
    def fit(cls, scanned: ScannedColumn) -> Self:
        name, summary, declared = scanned.name, scanned.summary, scanned.declared_categorical
        assert summary.texts is not None
        categories = tuple(sorted(set(map(canonical, summary.texts))))
        booleans = tuple(text for text in categories if text in BOOLEAN_WORDS)
        # One of several frames may hold a flag as booleans, and another as 0 and 1.
        if scanned.pools_frames and booleans and set(categories) <= set(codes_of(booleans)):
            categories = booleans
        elif summary.numbers.n and not (declared or summary.mixes_dates_and_day_numbers):
            scanned.add_notice(
                "mixes numbers and words: read as categories. If the words mean missing: "
                f"{option_hint('missing', 'WORD')}."
            )
        if alike := find_look_alikes(categories, fold_name):
            scanned.add_notice(
                f"has values that differ only in case or spacing, such as {listed(alike)}: read "
                "as separate categories. To merge them, spell them alike."
            )
        return cls(name, categories=categories)

    def adapt(self, scanned: ScannedColumn) -> Self:
        if cell := scanned.summary.first.get(CellTrait.UNSEEN):
            unseen = set(map(canonical, scanned.summary.texts or ())) - set(self._codes)
            scanned.add_notice(
                f"has {counted(len(unseen), 'value') if unseen else 'values'} that training never "
                f"saw, such as {shown(cell.text)}, in "
                f"{counted(scanned.summary.count[CellTrait.UNSEEN], 'row')}: read as no category."
            )
        return self

    def parse(self, cells: Cells) -> np.ndarray:
        return _encode(cells, self._codes)[cells.index]

    def parse_value(self, value: object) -> float | None:
        if isinstance(value, str | bool):
            return self._codes.get(canonical(str(value)))
        return super().parse_value(value)

    def hashes(self, codes: np.ndarray) -> np.ndarray:
        """Return the CRC-32 of the text behind each code, whether or not training saw it."""
        hashes, seen = -1 - codes, codes >= 0
        hashes[seen] = self._hashes[codes[seen].astype(np.intp)]
        return hashes

    @cached_property
    def _codes(self) -> dict[str, int]:
        return codes_of(self.categories)

    @cached_property
    def _hashes(self) -> np.ndarray:
        return np.array([zlib.crc32(text.encode()) for text in self.categories], float)

    def to_json(self) -> dict[str, Json]:
        return {"name": self.name, "kind": self.kind, "categories": list(self.categories)}

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        categories = saved_list(data["categories"], str)
        require_valid(categories and len(set(categories)) == len(categories), "list of categories")
        return cls(saved_value(data["name"], str), categories=categories)


def summarize_texts(cells: Cells, spec: SummarySpec, summary: ColumnSummary) -> None:
    """Fill in what the summary of a column of texts says about categories."""
    present = ~cells.missing
    if spec.categories:
        is_unseen = _encode(cells, codes_of(spec.categories)) < 0
        summary.record(CellTrait.UNSEEN, is_unseen[cells.index])
    if (totals := cells.texts.among(_WORDS_FOR_TOTAL)).any():
        summary.record(CellTrait.TOTAL, totals[cells.index])
    summary.texts = None
    if present.sum() <= 4 * spec.max_texts:  # A text is repeated for each way that it was padded.
        counts: Counter[str] = Counter()
        rows = np.bincount(cells.index, minlength=len(present))[present].tolist()
        for text, count in zip(cells.texts.where(present).tolist(), rows, strict=True):
            counts[text] += count
        if len(counts) <= spec.max_texts and max(map(len, counts), default=0) <= _MAX_TEXT_LENGTH:
            summary.texts = counts


def canonical(text: str) -> str:
    """Return the one form of a value that programs write in several: 1.0 is 1, and TRUE is true."""
    whole, point, fraction = text.partition(".")
    if point and whole.lstrip("-").isdigit() and not fraction.strip("0"):
        return whole
    return text.lower() if text.lower() in BOOLEAN_WORDS else text


def codes_of(categories: Sequence[str]) -> dict[str, int]:
    """Return the code of each text that stands for one of the categories.

    If the categories are words for yes and no, the other such words and 1 and 0 stand for them too.
    """
    codes = {name: code for code, name in enumerate(categories)}
    if not set(categories) <= set(BOOLEAN_WORDS):
        return codes
    by_meaning = {BOOLEAN_WORDS[name]: code for name, code in codes.items()}
    synonyms = BOOLEAN_WORDS | {"1": "true", "0": "false"}
    return {word: by_meaning[m] for word, m in synonyms.items() if m in by_meaning} | codes


def group_by(texts: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for text in texts:
        groups.setdefault(key(text), []).append(text)
    return groups


def find_look_alikes(texts: Iterable[str], key: Callable[[str], str]) -> list[str]:
    """Return the first group of texts that share a key, or an empty list."""
    return next((group for group in group_by(texts, key).values() if len(group) > 1), [])


def _encode(cells: Cells, codes: dict[str, int]) -> np.ndarray:
    """Return the code of each of the cells' distinct texts, with NaN for a missing one."""
    texts = map(canonical, cells.texts.tolist())
    found = [codes[text] if text in codes else -1 - zlib.crc32(text.encode()) for text in texts]
    return np.where(cells.missing, np.nan, np.array(found, float))


def is_too_varied(scanned: ScannedColumn) -> bool:
    """Return whether a column's texts are too many to list, or look like identifiers."""
    texts, filled = scanned.summary.texts, scanned.summary.filled
    if texts is None or scanned.declared_categorical:
        return texts is None
    distinct = len(texts)
    return distinct > max(FEW_CATEGORIES, filled / 2) or distinct == filled >= _MIN_IDENTIFIER_ROWS
