"""How a training file was read, kept so that later files are read the same way."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from qrff_dask import limits
from qrff_dask.readers.checks import checked_options
from qrff_dask.readers.options import Options

VERSION = 1


def _checked(value: Any, *kinds: type | None) -> Any:
    if type(value) not in [type(None) if kind is None else kind for kind in kinds]:
        raise TypeError(f"the schema holds {value!r:.60} where another type belongs")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("the schema holds a number that is not finite")
    return value


def _each(values: Any, *kinds: type) -> Any:
    if values is None:
        return None
    return tuple(_checked(value, *kinds) for value in _checked(values, list))


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"the schema has an invalid {what}")


@dataclass(frozen=True)
class Column:
    """A "number" or "date" gives (value - mean) / scale; a "category" one 0 or 1 for each."""

    name: str
    kind: str
    mean: float = 0.0
    scale: float = 1.0
    categories: tuple[str, ...] = ()
    day_first: bool | None = None

    @property
    def width(self) -> int:
        return len(self.categories) or 1

    def to_json(self) -> dict[str, Any]:
        data: dict[str, Any] = {"name": self.name, "kind": self.kind}
        if self.kind == "category":
            return data | {"categories": list(self.categories)}
        data |= {"mean": self.mean, "scale": self.scale}
        return data | {"day_first": self.day_first} if self.kind == "date" else data

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        name, kind = _checked(data["name"], str), data["kind"]
        if kind == "category":
            categories = _each(data["categories"], str)
            _require(categories and len(set(categories)) == len(categories), "list of categories")
            return cls(name, kind, categories=categories)
        mean, scale = (float(_checked(data[key], float, int)) for key in ("mean", "scale"))
        _require(kind in ("number", "date") and scale > 0, "column")
        return cls(name, kind, mean, scale, day_first=_checked(data.get("day_first"), bool, None))


@dataclass(frozen=True)
class Target:
    """`name` is None for targets in a file of their own. `spellings` run parallel to `labels`."""

    name: str | None
    task: str
    text: bool
    labels: tuple[Any, ...] | None = None
    spellings: tuple[str, ...] | None = None

    def to_json(self) -> dict[str, Any]:
        return {k: list(v) if isinstance(v, tuple) else v for k, v in vars(self).items()}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        text = _checked(data["text"], bool)
        labels = _each(data["labels"], *((str,) if text else (int, float)))
        spellings = _each(data["spellings"], str)
        _require(data["task"] in ("classify", "regress"), "task")
        _require(spellings is None or len(spellings) == len(labels or ()), "list of spellings")
        _require(labels or not text, "list of labels")
        return cls(_checked(data["name"], str, None), data["task"], text, labels, spellings)


@dataclass(frozen=True)
class Schema:
    """`width` counts the columns of X. `columns` is None where the features were a ready matrix.

    `names` are all of a table's columns in the file's order, and `habits` the options that fitted.
    """

    width: int
    columns: tuple[Column, ...] | None = None
    names: tuple[str, ...] | None = None
    outcome: Target | None = None
    habits: Options = field(default_factory=Options)

    @property
    def target(self) -> str | None:
        return self.outcome.name if self.outcome else None

    @property
    def task(self) -> str | None:
        return self.outcome.task if self.outcome else None

    @property
    def feature_names(self) -> list[str] | None:
        if self.columns is None:
            return None
        return [
            name
            for column in self.columns
            for name in [f"{column.name}={value}" for value in column.categories] or [column.name]
        ]

    def spell(self, labels: np.ndarray) -> np.ndarray:
        """Class labels, of any shape, as the training file wrote them."""
        known = {}
        if self.outcome and self.outcome.labels and self.outcome.spellings:
            known = dict(zip(self.outcome.labels, self.outcome.spellings, strict=True))
        values, rows = np.unique(labels, return_inverse=True)
        texts = [known.get(value, str(value)) for value in values.tolist()]
        return np.array(texts, object)[rows].reshape(np.shape(labels))

    def to_json(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "width": self.width,
            "columns": None if self.columns is None else [c.to_json() for c in self.columns],
            "names": None if self.names is None else list(self.names),
            "target": self.outcome and self.outcome.to_json(),
            "habits": {k: v for k, v in dataclasses.asdict(self.habits).items() if v is not None},
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        """Raises ValueError, KeyError or TypeError for what `to_json` cannot have written."""
        if data["version"] != VERSION:
            raise ValueError(f"the schema has version {data['version']!r:.20}, not {VERSION}")
        width, names = _checked(data["width"], int), _each(data["names"], str)
        _require(0 < width <= limits.COLUMNS, "width")
        columns = _each(data["columns"], dict)
        if columns is not None:
            columns = tuple(map(Column.from_json, columns))
            _require(sum(column.width for column in columns) == width, "width")
            _require({column.name for column in columns} <= set(names or ()), "list of names")
        target = _checked(data["target"], dict, None)
        outcome = None if target is None else Target.from_json(target)
        return cls(width, columns, names, outcome, checked_options(_checked(data["habits"], dict)))
