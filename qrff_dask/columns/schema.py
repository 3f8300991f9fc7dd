"""The schema, which records how a training table was read so that later ones are read alike.

Nothing heavier than NumPy is imported, so that a store or a model opens quickly.
"""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, Self, TypeAlias, runtime_checkable

import numpy as np

from qrff_dask import limits
from qrff_dask.aliases import Json
from qrff_dask.columns.kinds import KINDS
from qrff_dask.columns.kinds.base import Column, require_valid, saved_list, saved_value
from qrff_dask.columns.messages import listed
from qrff_dask.columns.options import Options, checked_options
from qrff_dask.errors import InputError

Label: TypeAlias = str | int | float

FIRST_VERSION = 1
SECOND_VERSION = 2  # It marks an input that a reader of version 1 would take for other values.

_MAX_FEATURE = 1e25  # An extreme outlier must stay within the range that an encoder accepts.
_TILE_CELLS = 2**16  # Features are made for this many cells at a time, so that they stay in cache.
_MIN_TILE_ROWS = 64


class FeatureView:
    """The function from a block of typed columns to its standardized, one-hot features.

    It holds only small arrays, so it is cheaper to send with a task than its schema is. It ignores
    the wide columns, which a block may or may not have.

    Attributes
    ----------
    scaled, categorical
        The indices in the block of the numbers and dates, and of the categories.
    starts
        The index in X of each column's first feature.
    means, scales
        The training mean and standard deviation of each of the `scaled` columns.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        self.n_typed = len(columns)
        columns = [column for column in columns if column.width]
        is_category = np.array([bool(column.categories) for column in columns], bool)
        edges = np.cumsum([0, *(column.width for column in columns)])
        self.width, self.starts = int(edges[-1]), edges[:-1]
        self.scaled, self.categorical = np.flatnonzero(~is_category), np.flatnonzero(is_category)
        self.means = np.array([column.mean for column in columns if not column.categories])
        self.scales = np.array([column.scale for column in columns if not column.categories])

    def __call__(self, block: np.ndarray) -> np.ndarray:
        allocate = np.zeros if len(self.categorical) else np.empty
        X = allocate((len(block), self.width), np.float32)
        height = max(_MIN_TILE_ROWS, _TILE_CELLS // max(1, block.shape[1]))
        for start in range(0, len(block), height):
            tile, out = block[start : start + height], X[start : start + height]
            if len(self.categorical):
                out[:, self.starts[self.scaled]] = self.standardized(tile[:, self.scaled])
                self._set_one_hot(tile[:, self.categorical], out)
            else:
                out[:] = self.standardized(tile[:, : self.width])
        return X

    def inverse(self, X: np.ndarray) -> np.ndarray:
        """Return the typed columns, the wide ones too, as far as dense rows of X still show them.

        A number's gap has become its mean. A wide column is all gaps, and so is a category where
        none of its features is set.
        """
        block = np.full((len(X), self.n_typed), np.nan)
        offsets = X[:, self.starts[self.scaled]] * self.scales
        values = offsets + self.means
        # A whole number, such as a code or a time, is restored if only rounding has moved it.
        with np.errstate(invalid="ignore"):
            whole = np.rint(values)
            is_whole = np.abs(values - whole) <= np.finfo(np.float32).eps * np.abs(offsets)
        block[:, self.scaled] = np.where(is_whole, whole, values)
        edges = np.r_[self.starts, self.width]
        for column in self.categorical:
            run = X[:, edges[column] : edges[column + 1]]
            block[:, column] = np.where(run.max(axis=1) > 0.5, run.argmax(axis=1), np.nan)
        return block

    def standardized(self, values: np.ndarray) -> np.ndarray:
        """Return the features of some values of the `scaled` columns."""
        with np.errstate(over="ignore"):
            features = values - self.means
            features *= 1 / self.scales
            features = features.astype(np.float32)
        features.clip(-_MAX_FEATURE, _MAX_FEATURE, out=features)
        features[np.isnan(features)] = 0
        return features

    def _set_one_hot(self, codes: np.ndarray, out: np.ndarray) -> None:
        seen = codes >= 0
        row_starts = np.arange(0, out.size, self.width)[:, None]
        indices = codes + self.starts[self.categorical] + row_starts
        out.reshape(-1)[indices[seen].astype(np.intp)] = 1


@dataclass(frozen=True)
class TargetColumn:
    """The target of a training table.

    `name` is None if the targets had a file of their own. `text` says whether the labels are
    strings. `spellings` has each numeric label as the file wrote it, where Python's way differs.
    """

    name: str | None
    task: str
    text: bool
    labels: tuple[Label, ...] | None = None
    spellings: tuple[str, ...] | None = None

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        text = saved_value(data["text"], bool)
        labels = saved_list(data["labels"], *((str,) if text else (int, float)))
        spellings = saved_list(data["spellings"], str)
        require_valid(data["task"] in ("classify", "regress"), "task")
        require_valid(spellings is None or len(spellings) == len(labels or ()), "list of spellings")
        require_valid(labels or not text, "list of labels")
        name = saved_value(data["name"], str, None)
        return cls(name, data["task"], text=text, labels=labels, spellings=spellings)


@dataclass(frozen=True)
class Schema:
    """The columns, the target and the dialect of a training input.

    Attributes
    ----------
    width
        The number of columns of X.
    columns
        The columns that X is made of, or None if the input was a matrix already.
    wide
        The columns that only a learned map can use. Schemas that differ only in them give the same
        X, and compare as equal.
    names
        The names of all the table's columns, features or not, in the file's order.
    outcome
        The target, if there was one.
    dialect
        The options, given or inferred, with which the file was read. Its key on disk is "habits".
    """

    width: int
    columns: tuple[Column, ...] | None = None
    names: tuple[str, ...] | None = None
    outcome: TargetColumn | None = None
    dialect: Options = field(default_factory=Options)
    version: int = FIRST_VERSION
    wide: tuple[Column, ...] = field(default=(), compare=False)

    @property
    def typed_columns(self) -> tuple[Column, ...]:
        """The columns of a typed block, in its order. A matrix has none."""
        return (self.columns or ()) + self.wide

    def keeping_wide(self, names: Collection[str]) -> Self:
        """Return the schema with only the named ones of its wide columns."""
        wide = tuple(column for column in self.wide if column.name in names)
        return self if len(wide) == len(self.wide) else dataclasses.replace(self, wide=wide)

    def require_wide_of(self, trained: "Schema") -> None:
        """Raise an error unless this schema, a later input's, has training's wide columns."""
        if absent := [column.name for column in trained.wide if column not in self.wide]:
            raise InputError(
                f"The input lacks {listed(absent)}, which the learned kernel uses. Add or rename "
                "what is absent, do not drop it, and read a file with read(path, like=model)."
            )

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

    @cached_property
    def feature_view(self) -> FeatureView:
        return FeatureView(self.typed_columns)

    def features(self, block: np.ndarray) -> np.ndarray:
        """Return the float32 rows of X for a block of typed columns.

        The block is float64 (rows, len(typed_columns)). It holds numbers in their own units, times
        as seconds since 1970, categories as their index in `column.categories`, and wide categories
        as a hash of their text. A missing value is NaN, and a category that training never saw is
        -1 - the CRC-32 of its text.

        In X, numbers and times are standardized and categories are one-hot encoded. A missing value
        or an unseen category gives zeros.
        """
        return self.feature_view(block)

    def format_labels(self, labels: np.ndarray) -> np.ndarray:
        """Return class labels, in an array of any shape, as the training file wrote them."""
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
            "target": self.outcome and _as_json(self.outcome),
            "habits": {k: v for k, v in _as_json(self.dialect).items() if v is not None},
            **({"wide_columns": [column.to_json() for column in self.wide]} if self.wide else {}),
        }

    @classmethod
    def from_json(cls, data: dict[str, Json]) -> Self:
        """Return a saved schema. Raise ValueError, KeyError or TypeError if it is damaged."""
        version = data["version"]
        if version not in (FIRST_VERSION, SECOND_VERSION):
            raise ValueError(f"the schema has version {version!r:.20}, which needs a later release")
        width, names = saved_value(data["width"], int), saved_list(data["names"], str)
        columns, wide = _saved_columns(data["columns"]), _saved_columns(data.get("wide_columns"))
        require_valid((wide or width > 0) and width <= limits.COLUMNS, "width")
        if columns is not None:
            require_valid(all(column.width for column in columns), "column")
            require_valid(sum(column.width for column in columns) == width, "width")
        require_valid(not wide or not (columns is None or any(c.width for c in wide)), "column")
        used = {column.name for column in (columns or ()) + (wide or ())}
        require_valid(used <= set(names or ()), "list of names")
        target = saved_value(data["target"], dict, None)
        return cls(
            width,
            columns=columns,
            names=names,
            outcome=None if target is None else TargetColumn.from_json(target),
            dialect=checked_options(saved_value(data["habits"], dict)),
            version=version,
            wide=wide or (),
        )


@runtime_checkable
class HasSchema(Protocol):
    """An encoder, store, model or reference, which can say what columns it was fitted on."""

    def __qrff_schema__(self) -> Schema:
        """Return the training schema. For bare arrays it has only their width and any names."""

    def __qrff_takes_gaps__(self) -> bool:
        """Return whether its map accepts NaN and infinities."""


def _saved_columns(saved: Json) -> tuple[Column, ...] | None:
    if (columns := saved_list(saved, dict)) is None:
        return None
    require_valid(all(column["kind"] in KINDS for column in columns), "column")
    return tuple(KINDS[column["kind"]].from_json(column) for column in columns)


def _as_json(record: TargetColumn | Options) -> dict[str, Json]:
    fields = dataclasses.asdict(record).items()
    return {name: list(value) if isinstance(value, tuple) else value for name, value in fields}
