"""What every format offers: its columns, and spans of rows that a task can load by itself."""

import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from qrff_dask.errors import InputError
from qrff_dask.readers.files import Source
from qrff_dask.readers.options import Options

CHUNK_BYTES = 2**24
FRACTIONAL_CLASSES = 100
TABLE_COLUMNS = 100_000
UNREADABLE = "it holds values of the type"
EMPTY_END = "it is empty, after a delimiter that ends each line"


class Misread(InputError):
    """A span made no sense, perhaps only because its file was cut or decoded on a guess."""


class Batch(NamedTuple):
    """`columns` holds an Arrow array for each of the file's names. `matrix` holds ready numbers."""

    rows: int
    columns: Sequence[Any]
    matrix: Any = None


@dataclass(frozen=True)
class Wishes:
    """What is known before a file is opened.

    `habits` are the options that fitted the training file, which decide only where this file
    leaves a doubt. `names` are the training file's, and None if there is no such file or it had
    no header; `width` is its number of features. `lone` says that the file holds only targets.
    """

    options: Options
    target: str | int | None = None
    habits: Options = field(default_factory=Options)
    names: tuple[str, ...] | None = None
    width: int | None = None
    lone: bool = False


@dataclass(frozen=True, kw_only=True)
class Opened:
    """A file whose layout is known. Columns are referred to by their position in `names`.

    `kind` is "table", or "array" or "libsvm" for formats whose features are a ready matrix; the
    only column of these is the target. `numeric` are the columns worth trying as numbers,
    `continuous` those of them with too many fractions to be classes, and `categorical` those that
    the file declares so. `ignored` says why some are no features.
    """

    source: Source
    names: tuple[str, ...]
    kind: str = "table"
    named: bool = True
    numeric: frozenset[int] = frozenset()
    continuous: frozenset[int] = frozenset()
    categorical: frozenset[int] = frozenset()
    ignored: dict[int, str] = field(default_factory=dict)
    decimal: str | None = "."
    width: int | None = None
    dtype: str = "float64"
    habits: dict[str, Any] = field(default_factory=dict)
    notices: tuple[str, ...] = ()

    def divided(self, careful: bool) -> tuple[Self, list[Any]]:
        """The file and its spans. With `careful` nothing is guessed, at the cost of a pass."""
        raise NotImplementedError

    def load(self, span: Any, numeric: Collection[int], matrix: bool) -> Batch:
        """The span's rows. Columns outside `numeric` keep their spelling, if they have one."""
        raise NotImplementedError

    def place(self, span: Any, row: int) -> str:
        """Where a span's row is, for a message. It may be slow."""
        return f"{self.source}, row {span[0] + row + 1:,}"


def folded(name: str) -> str:
    """A name without the differences of case and spacing that people overlook."""
    return "_".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Names that are trimmed and unique. A blank one becomes its position."""
    given = [" ".join(unicodedata.normalize("NFC", name).split()) for name in names]
    taken, seen = set(given), dict[str, None]()
    for position, own in enumerate(given):
        name = own or str(position)
        while name in seen or (name != own and name in taken):
            name = f"{name}.{position}"
        seen[name] = None
    return tuple(seen)


def shown(text: object) -> str:
    """A value from a file, short and safe to print."""
    return repr(text[:60] + "…" if isinstance(text, str) and len(text) > 60 else text)


def listed(names: Sequence[Any]) -> str:
    more = f" and {len(names) - 12:,} more" if len(names) > 12 else ""
    return ", ".join(map(shown, names[:12])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
