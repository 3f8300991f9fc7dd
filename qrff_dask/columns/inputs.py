"""What the scan is given: the caller's request, and files and frames behind one interface."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from qrff_dask.columns.cells import Notation
from qrff_dask.columns.options import TABLE_FORMATS, Options
from qrff_dask.columns.parsing import ArrowColumn
from qrff_dask.columns.rules import USUAL_RULES, ReadingRules
from qrff_dask.columns.schema import Schema
from qrff_dask.errors import InputError

CHUNK_BYTES = 2**24  # Spans of binary inputs, and blocks of X, are about this large.
MAX_TABLE_COLUMNS = 100_000
MAX_FRACTIONAL_LABELS = 100  # A target with more distinct fractions than this keeps no labels.

# These are two of the reasons in `Input.ignored`, which the selection of columns tells apart.
UNREADABLE = "it holds values of the type"
EMPTY_END = "it is empty, after a delimiter that ends each line"

Span: TypeAlias = Any
"""Some consecutive rows that a task can load, in a form that only their `Input` understands."""

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array


@dataclass(frozen=True, kw_only=True)
class ReadRequest:
    """What the caller of `read` asked for.

    Attributes
    ----------
    target
        A column's name or position, False for no target, or None for the target that training or
        the file's format has.
    trained
        The training schema, if this is a later input that must be read in the same way.
    targets_only
        Whether the input holds nothing but the targets of another input.
    careful
        Whether to examine each file whole, because a guess from its start has proved wrong.
    """

    options: Options = field(default_factory=Options)
    target: str | int | Literal[False] | None = None
    drop: Sequence[str | int] = ()
    trained: Schema | None = None
    targets_only: bool = False
    careful: bool = False
    rules: ReadingRules = USUAL_RULES

    @property
    def named_target(self) -> str | int | None:
        return None if self.target is False else self.target

    @property
    def named_columns(self) -> list[str | int]:
        """Return the columns that the caller names as the target, to drop or as categorical."""
        target = [] if self.named_target is None else [self.named_target]
        return [*target, *self.drop, *(self.options.categorical or ())]

    @property
    def expected_target(self) -> str | int | None:
        """Return the target that the caller names, or else training's."""
        if self.named_target is None and self.trained and not self.targets_only:
            return self.trained.target
        return self.named_target

    @property
    def training_dialect(self) -> Options:
        """Return the training file's options, which decide only where a later one is ambiguous."""
        return self.trained.dialect if self.trained else Options()

    @property
    def training_names(self) -> tuple[str, ...] | None:
        """Return the training file's column names, if it had a header."""
        has_header = self.training_dialect.header is not False
        return self.trained.names if self.trained and has_header else None

    @property
    def markers(self) -> Sequence[str] | None:
        """Return the markers of missing values given now or in training, or None for the usual."""
        given = self.options.missing
        return self.training_dialect.missing if given is None else given


class MisreadError(InputError):
    """A span made no sense, perhaps only because its file's layout was guessed from its start."""


class Origin:
    """The file or frame behind an input. Its `str` names it in messages."""

    size: float = math.inf  # This is the number of bytes as stored, if that is known.

    def check(self) -> None:
        """Raise an error if it has changed since it was found, as a file can."""


class LoadRequest(NamedTuple):
    """The positions of the columns to load, and whether the input's matrix is needed too.

    The columns in `numeric` may be loaded as numbers. The others keep their text, if they have any.
    """

    columns: Collection[int]
    numeric: Collection[int] = ()
    matrix: bool = False


class LoadedSpan(NamedTuple):
    """A span's number of rows, its requested columns by position, and its matrix if it has one."""

    rows: int
    columns: Mapping[int, ArrowColumn]
    matrix: Matrix | None = None


@dataclass(frozen=True, kw_only=True)
class Input:
    """A file or frame whose layout is known. A column is identified by its position in `names`.

    Attributes
    ----------
    format
        One of the formats that `Options` lists, or "frame".
    named
        Whether `names` come from the input, rather than being the positions as text.
    numeric, continuous, categorical
        The columns worth trying to load as numbers, those among them with too many fractions to be
        classes, and those that the input itself declares to be categories.
    categorical_dtypes
        The columns of a frame whose type is categorical. Their cells decide how they are read.
    ignored
        The reason why each of some columns cannot be a feature.
    n_path_columns
        How many of the last columns come from the file's path. They go by name, never by position.
    file_lengths
        The number of rows in each file, if several were joined into the one span of this input.
    others
        The names of the other arrays or sheets in the same file.
    decimal, markers
        The input's `Notation`.
    width, dtype
        The number and the type of the features, if the input is a matrix. The only column of such
        an input is its target.
    dialect
        The options, given or inferred, with which it is read. They are saved in the schema.
    requoted
        Whether it quotes cells in a way that a schema of version 1 does not provide for.
    """

    in_memory: ClassVar[bool] = False  # This is true if the spans hold the rows themselves.

    origin: Origin
    names: tuple[str, ...]
    format: str
    named: bool = True
    numeric: frozenset[int] = frozenset()
    continuous: frozenset[int] = frozenset()
    categorical: frozenset[int] = frozenset()
    categorical_dtypes: frozenset[int] = frozenset()
    ignored: Mapping[int, str] = field(default_factory=dict)
    n_path_columns: int = 0
    file_lengths: tuple[int, ...] = ()
    others: tuple[str, ...] = ()
    decimal: str | None = "."
    markers: Sequence[str] | None = None
    width: int | None = None
    dtype: str = "float64"
    dialect: dict[str, Any] = field(default_factory=dict)
    requoted: bool = False
    notices: tuple[str, ...] = ()

    @property
    def kind(self) -> Literal["table", "array", "libsvm"]:
        if self.format == "libsvm":
            return "libsvm"
        return "table" if self.format in TABLE_FORMATS else "array"

    @cached_property
    def notation(self) -> Notation:
        return Notation(self.decimal, self.markers)

    @cached_property
    def real_names(self) -> tuple[str, ...]:
        """Return the names without the empty columns that a delimiter at each line's end makes."""
        return tuple(name for i, name in enumerate(self.names) if self.ignored.get(i) != EMPTY_END)

    @property
    def stored_names(self) -> tuple[str, ...]:
        """Return the real names without those that come from the path."""
        return self.real_names[: len(self.real_names) - self.n_path_columns]

    def load(self, span: Span, wanted: LoadRequest) -> LoadedSpan:
        raise NotImplementedError

    def name_row(self, span: Span, row: int) -> str:
        """Return where a row of a span is, for a message. This may be slow."""
        return f"{self.origin}, row {span[0] + row + 1:,}"


class SplitInput(NamedTuple):
    """An input, all its spans, and the graph of any Dask tasks that the spans refer to."""

    input: Input
    spans: Sequence[Span]
    graph: Mapping = {}
