"""The interface of a kind of column, and what numbers and dates have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from qrff_dask.aliases import Json
from qrff_dask.columns.messages import counted, option_flag, option_hint, shown
from qrff_dask.columns.summary import Cell, NumberSummary, ScannedColumn
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells

_ROUNDING = 1e-13  # Sums that were added in another order differ by less than this share.


class NotAFeature(Exception):
    """Raised for a column that is left out of the features. The message says why."""


@dataclass(frozen=True)
class Column:
    """A feature column of a schema.

    In X it becomes (value - mean) / scale, or else a 0 or 1 for each of its `categories`. A wide
    column has a `width` of 0, and is only among the typed columns.
    """

    kind: ClassVar[str]

    name: str
    mean: float = 0.0
    scale: float = 1.0
    categories: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return len(self.categories) or 1

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}={value}" for value in self.categories] or [self.name]

    @property
    def is_categorical(self) -> bool:
        """Whether its typed values only name categories, so that their order means nothing."""
        return bool(self.categories)

    @classmethod
    def fit(cls, scanned: ScannedColumn) -> Self:
        """Return the column that the training table shows, or raise `NotAFeature`."""
        raise NotImplementedError

    def adapt(self, scanned: ScannedColumn) -> Self:
        """Check a later table's column against this one, and return the column to parse it with."""
        raise NotImplementedError

    def parse(self, cells: Cells) -> np.ndarray:
        """Return the typed column: a float64 for each row, with NaN for a missing value."""
        raise NotImplementedError

    def parse_value(self, value: object) -> float | None:
        """Return what `parse` gives for one Python value, or None if it needs the scan's checks."""
        is_null = value is None or (isinstance(value, float) and math.isnan(value))
        return math.nan if is_null else None

    def is_like(self, other: Column) -> bool:
        """Return whether the two differ at most by the order in which their sums were rounded."""
        tolerance = _ROUNDING * self.scale
        return (
            replace(other, mean=self.mean, scale=self.scale) == self
            and math.isclose(other.mean, self.mean, rel_tol=_ROUNDING, abs_tol=tolerance)
            and abs(other.scale - self.scale) <= tolerance
        )

    def to_json(self) -> dict[str, Json]:
        raise NotImplementedError

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        raise NotImplementedError


@dataclass(frozen=True)
class ScaledColumn(Column):
    """A column that becomes one standardized feature, which is 0 where the value is missing."""

    @classmethod
    def from_values(cls, values: NumberSummary, scanned: ScannedColumn) -> Self:
        """Return the column with the mean and the scale of these values, without outliers."""
        name = scanned.name
        if values.low == values.high or scanned.rules.run(
            differ_by_rounding, values.low, values.high
        ):
            return cls(name, mean=values.low)
        usual = scanned.rules.run(NumberSummary.without_outliers, values) or values
        if usual.n < values.n:
            farthest = max(values.low, values.high, key=lambda value: abs(value - usual.mean))
            text = cls.format_value(farthest)
            scanned.add_notice(
                f"has {counted(values.n - usual.n, 'value')} far from the rest, such as {text}: "
                "left out of its mean and scale. If that means missing: "
                f"{option_hint('missing', [text])}."
            )
        scale = math.sqrt(usual.squares / usual.n)
        if not math.isfinite(scale):
            raise InputError(
                f"Column {shown(name)} has values too large to standardize, from {values.low:g} "
                f"to {values.high:g}. Rescale it, or set {option_hint('drop', [name])}."
            )
        return cls(name, mean=usual.mean, scale=scale or 1.0)

    @staticmethod
    def format_value(value: float) -> str:
        """Return a value as a file would write it."""
        return repr(value).removesuffix(".0")

    def to_json(self) -> dict[str, Json]:
        return {"name": self.name, "kind": self.kind, "mean": self.mean, "scale": self.scale}

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        mean, scale = (float(saved_value(data[key], float, int)) for key in ("mean", "scale"))
        require_valid(scale > 0, "column")
        return cls(saved_value(data["name"], str), mean=mean, scale=scale)


def differ_by_rounding(low: float, high: float) -> bool:
    """Return whether two numbers are a fraction and its float32 copy from another input."""
    if low.is_integer() or high.is_integer():  # This includes all that are too large for float32.
        return False
    return float(np.float32(low)) == high or float(np.float32(high)) == low


def bad_cell_error(
    scanned: ScannedColumn, cell: Cell, expected: str, options: Sequence[str]
) -> InputError:
    """Return the error for a cell that is not what the rest of its column is."""
    markers = [*(scanned.markers or ()), cell.text]
    flags = " ".join(option_flag("missing", marker) for marker in markers)
    return InputError(
        f"{scanned.describe(cell)} is not {expected}. Correct it or leave it blank. If it means "
        f"missing, list it with any other markers: missing={markers!r} ({flags})"
        f"{scanned.remedies(options)}."
    )


def saved_value(value: Json, *types: type | None) -> Json:
    """Return a value from a saved schema, after checking that it has one of these types."""
    if type(value) not in [type(None) if kind is None else kind for kind in types]:
        raise TypeError(f"the schema holds {value!r:.60} where another type belongs")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("the schema holds a number that is not finite")
    return value


def saved_list(values: Json, *types: type) -> Json:
    """Return a list from a saved schema as a tuple, after checking its items. None stays None."""
    if values is None:
        return None
    return tuple(saved_value(value, *types) for value in saved_value(values, list))


def require_valid(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"the schema has an invalid {what}")
