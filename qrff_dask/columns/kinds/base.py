"""What every kind of column offers, and what numbers and dates share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from qrff_dask.aliases import Json
from qrff_dask.columns.checks import require_valid, saved
from qrff_dask.columns.number_stats import NumberStats
from qrff_dask.columns.options import spelt
from qrff_dask.columns.tally import Cell, Tally, Trait
from qrff_dask.columns.wording import counted, shown
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.columns.cells import Cells
    from qrff_dask.columns.scan import Scan


class LeftOut(Exception):
    """A column makes no feature. The message says why."""


@dataclass(frozen=True)
class Column:
    """A feature column. It gives (value - mean) / scale, or a 0 or 1 for each of `categories`."""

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

    @classmethod
    def settle(cls, name: str, scan: Scan) -> Self:
        """The column as the training input shows it. May raise `LeftOut`, or add notices."""
        raise NotImplementedError

    def conform(self, scan: Scan) -> Self:
        """Check a later input against this column, and return how to read it there."""
        raise NotImplementedError

    def filled_in(self, tally: Tally) -> int:
        """How many of the cells count as missing."""
        return tally.count[Trait.MISSING]

    def values(self, cells: Cells) -> np.ndarray:
        """Return the typed column: a float64 for each row, with NaN for a gap."""
        raise NotImplementedError

    def plain_value(self, value: object) -> float | None:
        """Return what `values` gives for one Python value, or None if that needs the scan."""
        raise NotImplementedError

    def to_json(self) -> dict[str, Json]:
        raise NotImplementedError

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        raise NotImplementedError


@dataclass(frozen=True)
class Scaled(Column):
    """A column that gives one standardized feature, which is 0 where the value is missing."""

    @classmethod
    def standardizing(cls, name: str, values: NumberStats, scan: Scan) -> Self:
        if values.low == values.high:
            return cls(name, mean=values.low)
        usual = (None if scan.request.first_release else values.without_far_cells()) or values
        if usual.n < values.n:
            farthest = max(values.low, values.high, key=lambda value: abs(value - usual.mean))
            text = cls.written(farthest)
            scan.notices.append(
                f"Column {shown(name)} has {counted(values.n - usual.n, 'value')} far from the "
                f"rest, such as {text}: left out of its mean and scale. If that means missing: "
                f"{spelt('missing', [text])}."
            )
        scale = math.sqrt(usual.squares / usual.n)
        if not math.isfinite(scale):
            raise InputError(
                f"Column {shown(name)} has values too large to standardize, from {values.low:g} "
                f"to {values.high:g}. Rescale it, or set {spelt('drop', [name])}."
            )
        return cls(name, mean=usual.mean, scale=scale or 1.0)

    @staticmethod
    def written(value: float) -> str:
        """A value as a file would have it."""
        return repr(value).removesuffix(".0")

    def filled_in(self, tally: Tally) -> int:
        return tally.count[Trait.MISSING] + tally.count[Trait.DASH]

    def to_json(self) -> dict[str, Json]:
        return {"name": self.name, "kind": self.kind, "mean": self.mean, "scale": self.scale}

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        mean, scale = (float(saved(data[key], float, int)) for key in ("mean", "scale"))
        require_valid(scale > 0, "column")
        return cls(saved(data["name"], str), mean=mean, scale=scale)


def is_null(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def other_readings(name: str) -> str:
    """The end of a message about a cell that does not fit its column, in training."""
    return f"; or set {spelt('categorical', [name])} or {spelt('drop', [name])}"


def stray(scan: Scan, name: str, cell: Cell, what: str, remedy: str) -> InputError:
    """The error for a cell that is not `what` the rest of its column is."""
    markers = [*(scan.request.markers or ()), cell.text]
    flags = " ".join(spelt("missing", [marker]).partition(" (")[2][:-1] for marker in markers)
    return InputError(
        f"{scan.where(cell, name)} is not {what}. Correct it or leave it blank. If it means "
        f"missing, list it with any other markers: missing={markers!r} ({flags}){remedy}."
    )
