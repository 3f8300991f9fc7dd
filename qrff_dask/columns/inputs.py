"""What every file and frame offers: its columns, and spans of rows that load by themselves."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.sparse

from qrff_dask.columns.cells import Notation
from qrff_dask.columns.options import TABLE_FORMATS
from qrff_dask.columns.texts import ArrowColumn
from qrff_dask.errors import InputError

CHUNK_BYTES = 2**24
FRACTIONAL_CLASSES = 100
TABLE_COLUMNS = 100_000
# Two of the reasons for which a column is ignored.
UNREADABLE = "it holds values of the type"
EMPTY_END = "it is empty, after a delimiter that ends each line"

Span: TypeAlias = Any
"""Some consecutive rows, in a form that only their `Input` understands."""

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array


class Misread(InputError):
    """A span made no sense, perhaps only because its file's layout was guessed from the start."""


class Origin(Protocol):
    """The file or frame behind an input. Its `str` begins messages."""

    @property
    def size(self) -> float:
        """In bytes as stored, or infinite if that is not known."""

    def check(self) -> None:
        """Refuse to go on if it has changed since it was found."""


class Wanted(NamedTuple):
    """The positions of the columns to load, and whether a ready matrix is needed too.

    Those in `numeric` may come as numbers. The rest keep their spelling, if they have one.
    """

    columns: Collection[int]
    numeric: Collection[int] = ()
    matrix: bool = False


class Loaded(NamedTuple):
    """A span's number of rows, the wanted columns by position, and any ready matrix."""

    rows: int
    columns: Mapping[int, ArrowColumn]
    matrix: Matrix | None = None


@dataclass(frozen=True, kw_only=True)
class Input:
    """A file or frame whose layout is known. Columns are referred to by their place in `names`.

    Attributes
    ----------
    format
        One of those that `Options` names, or "frame".
    width, dtype
        Of features that are a ready matrix. The only column of such an input is the target.
    named
        Whether `names` come from the input, and are not just positions.
    numeric, continuous, categorical
        The columns worth trying as numbers, those of them with too many fractions to be classes,
        and those that the input declares to be categories.
    ignored
        Why some columns are no features.
    others
        The further arrays or sheets of the same file.
    habits
        The options that fitted, to be saved with the schema.
    requoted
        Whether it quotes cells in a way that schemas of the first version do not provide for.
    """

    in_memory: ClassVar[bool] = False  # Whether the spans hold the rows themselves.

    origin: Origin
    names: tuple[str, ...]
    format: str
    named: bool = True
    numeric: frozenset[int] = frozenset()
    continuous: frozenset[int] = frozenset()
    categorical: frozenset[int] = frozenset()
    ignored: Mapping[int, str] = field(default_factory=dict)
    others: tuple[str, ...] = ()
    decimal: str | None = "."
    markers: Sequence[str] | None = None
    width: int | None = None
    dtype: str = "float64"
    habits: dict[str, Any] = field(default_factory=dict)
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
        """Without the columns that a delimiter at the end of each line only seems to make."""
        return tuple(name for i, name in enumerate(self.names) if self.ignored.get(i) != EMPTY_END)

    def load(self, span: Span, wanted: Wanted) -> Loaded:
        raise NotImplementedError

    def place(self, span: Span, row: int) -> str:
        """Where a span's row is, for a message. It may be slow."""
        return f"{self.origin}, row {span[0] + row + 1:,}"


class Divided(NamedTuple):
    """An input, all its spans, and the graph of any tasks that they refer to."""

    input: Input
    spans: Sequence[Span]
    graph: Mapping = {}
