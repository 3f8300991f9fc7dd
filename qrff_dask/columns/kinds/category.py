"""Columns of text or booleans, which give a feature of 0 or 1 for each category."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from qrff_dask import limits
from qrff_dask.aliases import Json
from qrff_dask.columns.checks import require_valid, saved, saved_list
from qrff_dask.columns.kinds.base import Column, LeftOut, is_null
from qrff_dask.columns.names import folded
from qrff_dask.columns.options import spelt
from qrff_dask.columns.tally import Note, Tally, TallySpec, Trait
from qrff_dask.columns.wording import counted, listed, shown
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells
    from qrff_dask.columns.scan import Scan

MOST_CATEGORIES = 1000
FEW_CATEGORIES = 20
LONGEST_CATEGORY = 1000
TRUTHS = {"true": "true", "yes": "true", "false": "false", "no": "false"}

_TOTALS = [
    spelling + end
    for word in ("Total", "Totals", "Grand total", "Subtotal", "Sum", "Summe", "Gesamt", "Totale")
    for spelling in (word, word.title(), word.lower(), word.upper())
    for end in ("", ":")
]


@dataclass(frozen=True)
class Category(Column):
    kind = "category"

    @classmethod
    def settle(cls, name: str, scan: Scan) -> Self:
        tally, declared = scan.tallies[name], name in scan.selection.categorical
        if declared and tally.texts is None:
            raise InputError(
                f"Column {shown(name)} has more than {limits.CLASSES:,} categories, or very long "
                f"ones. Group them, or set {spelt('drop', [name])}."
            )
        if tally.texts is None or (not declared and _identifies(len(tally.texts), tally.filled)):
            raise LeftOut(
                "its text is too varied for categories, like an identifier's. To keep it: "
                + spelt("categorical", [name])
            )
        categories = tuple(sorted(set(map(canonical, tally.texts))))
        words = tuple(text for text in categories if text in TRUTHS)
        # One frame of several may hold a flag as booleans, and another as numbers.
        pooled = len(scan.inputs) > 1 and any(each.input.format == "frame" for each in scan.inputs)
        if pooled and words and set(categories) <= set(positions_of(words)):
            categories = words
        elif tally.numbers.n and not declared:
            scan.notices.append(
                f"Column {shown(name)} mixes numbers and words: read as categories. If the words "
                f"mean missing: {spelt('missing', 'WORD')}."
            )
        if alike := look_alike(categories, folded):
            scan.notices.append(
                f"Column {shown(name)} has values that differ only in case or spacing, such as "
                f"{listed(alike)}: read as separate categories. To merge them, spell them alike."
            )
        return cls(name, categories=categories)

    def conform(self, scan: Scan) -> Self:
        tally = scan.tallies[self.name]
        if cell := tally.first.get(Trait.UNSEEN):
            scan.notices.append(
                f"Column {shown(self.name)} has {counted(tally.count[Trait.UNSEEN], 'value')} that "
                f"training never saw, such as {shown(cell.text)}: read as no category."
            )
        return self

    def values(self, cells: Cells) -> np.ndarray:
        return _codes(cells, self._positions)[cells.index]

    def hashes(self, codes: np.ndarray) -> np.ndarray:
        """Return the CRC-32 of the text behind each code, seen in training or not."""
        hashes, seen = -1 - codes, codes >= 0
        hashes[seen] = self._hashes[codes[seen].astype(np.intp)]
        return hashes

    @cached_property
    def _hashes(self) -> np.ndarray:
        return np.array([zlib.crc32(text.encode()) for text in self.categories], float)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return positions_of(self.categories)

    def plain_value(self, value: object) -> float | None:
        if isinstance(value, str | bool):
            return self._positions.get(canonical(str(value)))
        return np.nan if is_null(value) else None

    def to_json(self) -> dict[str, Json]:
        return {"name": self.name, "kind": self.kind, "categories": list(self.categories)}

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        categories = saved_list(data["categories"], str)
        require_valid(categories and len(set(categories)) == len(categories), "list of categories")
        return cls(saved(data["name"], str), categories=categories)


def canonical(text: str) -> str:
    """The one spelling of a category that programs write in several: 1.0 is 1, and TRUE true."""
    whole, point, rest = text.partition(".")
    if point and whole.lstrip("-").isdigit() and not rest.strip("0"):
        return whole
    return text.lower() if text.lower() in TRUTHS else text


def grouped(texts: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for text in texts:
        groups.setdefault(key(text), []).append(text)
    return groups


def look_alike(texts: Iterable[str], key: Callable[[str], str]) -> list[str]:
    """The first few texts that share a key, or none."""
    return next((group for group in grouped(texts, key).values() if len(group) > 1), [])


def tally_texts(cells: Cells, spec: TallySpec, tally: Tally, note: Note) -> None:
    present = ~cells.missing
    if spec.known:
        note(Trait.UNSEEN, (_codes(cells, positions_of(spec.known)) < 0)[cells.index])
    if (totals := cells.texts.among(_TOTALS)).any():
        note(Trait.TOTAL, totals[cells.index])
    tally.texts = None
    if present.sum() <= 4 * spec.cap:  # Padding can spell one text in several ways.
        counts: Counter[str] = Counter()
        rows = np.bincount(cells.index, minlength=len(present))[present].tolist()
        for text, count in zip(cells.texts.where(present).tolist(), rows, strict=True):
            counts[text] += count
        if len(counts) <= spec.cap and max(map(len, counts), default=0) <= LONGEST_CATEGORY:
            tally.texts = counts


def positions_of(categories: Sequence[str]) -> dict[str, int]:
    """By each text that means one. Among words for yes and no, the others and 1 and 0 do too."""
    positions = {name: code for code, name in enumerate(categories)}
    if not set(categories) <= set(TRUTHS):
        return positions
    meant = {TRUTHS[name]: code for name, code in positions.items()}
    others = TRUTHS | {"1": "true", "0": "false"}
    return {word: meant[truth] for word, truth in others.items() if truth in meant} | positions


def _codes(cells: Cells, positions: dict[str, int]) -> np.ndarray:
    """Return each text's code: its position, -1 - its CRC-32 if it is unseen, or NaN for a gap."""
    texts = map(canonical, cells.texts.tolist())
    codes = [positions[t] if t in positions else -1 - zlib.crc32(t.encode()) for t in texts]
    return np.where(cells.missing, np.nan, np.array(codes, float))


def _identifies(different: int, filled: int) -> bool:
    return different > max(FEW_CATEGORIES, filled / 2) or different == filled >= 10
