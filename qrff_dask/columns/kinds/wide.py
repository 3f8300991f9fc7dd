"""Wide columns, which X leaves out as too varied. Only a learned map can use them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from qrff_dask import limits
from qrff_dask.aliases import Json
from qrff_dask.columns.kinds.base import Column, saved_value
from qrff_dask.columns.kinds.category import BOOLEAN_WORDS
from qrff_dask.columns.kinds.number import refuse_words
from qrff_dask.columns.messages import FeatureNotice, option_hint, shown
from qrff_dask.columns.options import MISSING
from qrff_dask.columns.summary import CellTrait, ScannedColumn

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells

_WHOLE_WITH_POINT = r"^(-?[0-9]+)\.0*$"


@dataclass(frozen=True)
class WideColumn(Column):
    """A typed column that has no features in X."""

    @property
    def width(self) -> int:
        return 0

    @property
    def feature_names(self) -> list[str]:
        return []

    @classmethod
    def fit(cls, scanned: ScannedColumn) -> Self:
        name = scanned.name
        if scanned.declared_categorical:
            scanned.refusals.append(
                f"Column {shown(name)} has more than {limits.CLASSES:,} categories, or very long "
                f"ones. Group them, or set {option_hint('drop', [name])}, or use LearnedRFF "
                "(--learn), which takes any number."
            )
        else:
            notice = (
                f"Left out column {shown(name)}: its text is too varied for categories, like an "
                f"identifier's. To keep it: {option_hint('categorical', [name])}."
            )
            scanned.notices.append(FeatureNotice(notice))
        return cls(name)

    def to_json(self) -> dict[str, Json]:
        return {"name": self.name, "kind": self.kind}

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        return cls(saved_value(data["name"], str))


@dataclass(frozen=True)
class WideCategory(WideColumn):
    """A column of categories that are too many to list.

    Each cell is parsed to a hash of its text, so the schema needs no list of the values. As in a
    `Category`, 1.0 is the same value as 1, and TRUE is the same as true.
    """

    kind = "wide_category"

    @property
    def is_categorical(self) -> bool:
        return True

    def parse(self, cells: Cells) -> np.ndarray:
        texts = cells.exact_texts().lowered_among(list(BOOLEAN_WORDS))
        if texts.any_match(r"\.0*$"):
            texts = texts.replaced(_WHOLE_WITH_POINT, r"\1")
        return np.where(cells.missing, np.nan, texts.hashes())[cells.index]

    def parse_value(self, value: object) -> float | None:
        if type(value) not in (str, int):
            return super().parse_value(value)
        from qrff_dask.native.text_hashes import hash_text  # This imports numba.

        text = str(value)
        if not (text.isascii() and text.isprintable()) or text != text.strip() or text in MISSING:
            return None
        text = text.lower() if text.lower() in BOOLEAN_WORDS else text
        return hash_text(re.sub(_WHOLE_WITH_POINT, r"\1", text))


@dataclass(frozen=True)
class WideNumber(WideColumn):
    """A column of numbers with so many infinities that X takes it for varied text."""

    kind = "wide_number"

    def adapt(self, scanned: ScannedColumn) -> Self:
        refuse_words(scanned)
        return self

    def parse(self, cells: Cells) -> np.ndarray:
        return cells.row_numbers()


def wide_kind(scanned: ScannedColumn) -> type[WideColumn]:
    """Return the kind of a column that is too varied to be a `Category`."""
    declared = scanned.declared_categorical or scanned.has_categorical_dtype
    only_numbers = scanned.summary.numbers.n and CellTrait.WORD not in scanned.summary.first
    return WideNumber if only_numbers and not declared else WideCategory
