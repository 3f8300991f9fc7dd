"""How a training table was read, kept so that later ones are read the same way.

Nothing heavier than NumPy is imported, so that a store or a model opens quickly.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np

from qrff_dask import limits
from qrff_dask.aliases import Json
from qrff_dask.columns.checks import checked_options, require_valid, saved, saved_list
from qrff_dask.columns.kinds import KINDS
from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.options import Options

Label: TypeAlias = str | int | float

FIRST_VERSION = 1
# For an input that a reader of version 1 would take for other values.
SECOND_VERSION = 2


@dataclass(frozen=True)
class Target:
    """`name` is None for targets in a file of their own. `spellings` run parallel to `labels`."""

    name: str | None
    task: str
    text: bool
    labels: tuple[Label, ...] | None = None
    spellings: tuple[str, ...] | None = None

    def to_json(self) -> dict[str, Json]:
        return _as_json(self)

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        text = saved(data["text"], bool)
        labels = saved_list(data["labels"], *((str,) if text else (int, float)))
        spellings = saved_list(data["spellings"], str)
        require_valid(data["task"] in ("classify", "regress"), "task")
        require_valid(spellings is None or len(spellings) == len(labels or ()), "list of spellings")
        require_valid(labels or not text, "list of labels")
        name = saved(data["name"], str, None)
        return cls(name, data["task"], text=text, labels=labels, spellings=spellings)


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
    version: int = FIRST_VERSION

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
        return [name for column in self.columns for name in column.feature_names]

    def spell(self, labels: np.ndarray) -> np.ndarray:
        """Class labels, of any shape, as the training file wrote them."""
        known = {}
        if self.outcome and self.outcome.labels and self.outcome.spellings:
            known = dict(zip(self.outcome.labels, self.outcome.spellings, strict=True))
        values, rows = np.unique(labels, return_inverse=True)
        texts = [known.get(value, str(value)) for value in values.tolist()]
        return np.array(texts, object)[rows].reshape(np.shape(labels))

    def to_json(self) -> dict[str, Json]:
        return {
            "version": self.version,
            "width": self.width,
            "columns": None if self.columns is None else [c.to_json() for c in self.columns],
            "names": None if self.names is None else list(self.names),
            "target": self.outcome and self.outcome.to_json(),
            "habits": {k: v for k, v in _as_json(self.habits).items() if v is not None},
        }

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        """Raises ValueError, KeyError or TypeError for what `to_json` cannot have written."""
        version = data["version"]
        if version not in (FIRST_VERSION, SECOND_VERSION):
            raise ValueError(f"the schema has version {version!r:.20}, which needs a later release")
        width, names = saved(data["width"], int), saved_list(data["names"], str)
        require_valid(0 < width <= limits.COLUMNS, "width")
        columns = saved_list(data["columns"], dict)
        if columns is not None:
            require_valid(all(column["kind"] in KINDS for column in columns), "column")
            columns = tuple(KINDS[column["kind"]].from_json(column) for column in columns)
            require_valid(sum(column.width for column in columns) == width, "width")
            require_valid({column.name for column in columns} <= set(names or ()), "list of names")
        target = saved(data["target"], dict, None)
        return cls(
            width,
            columns=columns,
            names=names,
            outcome=None if target is None else Target.from_json(target),
            habits=checked_options(saved(data["habits"], dict)),
            version=version,
        )


def _as_json(record: Target | Options) -> dict[str, Json]:
    fields = dataclasses.asdict(record).items()
    return {name: list(value) if isinstance(value, tuple) else value for name, value in fields}
