"""What is known before a file is opened."""

import re
from dataclasses import dataclass, field
from enum import Enum
from typing import Self

from qrff_dask.columns.names import folded
from qrff_dask.columns.options import Options
from qrff_dask.columns.request import ReadRequest
from qrff_dask.columns.schema import FIRST_VERSION, Schema


class Legacy(Enum):
    """A way in which the first release misread text, as the trace that it left in a schema."""

    QUOTES = r"""^(['"]).*\1$"""  # They stayed around a cell.
    BACKSLASHES = r'\\"'  # They escaped nothing.
    COMMENTS = " %"  # One stayed in an ARFF row's last cell.
    PADDING = r'[,;|\t]"'  # Blanks before a quote were cut, also within a cell.
    TAR = "\0ustar"  # An archive's header became the first name.


@dataclass(frozen=True, kw_only=True)
class Hints:
    """The part of a `ReadRequest` that bears on a file's layout.

    Attributes
    ----------
    habits
        The options that fitted the training file. They decide only where this one leaves a doubt.
    names, width
        The training file's names, if it had a header, and its number of features.
    legacy
        The old ways of reading that must stay, or training's texts would no longer match.
    careful
        Guess nothing from the start of a file, at the cost of a pass over it.
    """

    options: Options
    target: str | int | None = None
    drop: tuple[str | int, ...] = ()
    markers: tuple[str, ...] | None = None
    habits: Options = field(default_factory=Options)
    names: tuple[str, ...] | None = None
    width: int | None = None
    legacy: frozenset[Legacy] = frozenset()
    lone: bool = False
    first_release: bool = False
    careful: bool = False

    @classmethod
    def of(cls, request: ReadRequest, *, careful: bool) -> Self:
        trained, target = None if request.lone else request.trained, request.named_target
        return cls(
            options=request.options,
            target=trained.target if trained and target is None else target,
            drop=tuple(request.drop),
            markers=None if request.markers is None else tuple(request.markers),
            habits=trained.habits if trained else Options(),
            names=trained.names if trained and trained.habits.header is not False else None,
            width=trained.width if trained else None,
            legacy=_legacy(request.trained, request.first_release),
            lone=request.lone,
            first_release=request.first_release,
            careful=careful,
        )

    @property
    def asked_names(self) -> set[str]:
        """Folded, of the columns that the caller or the training file names."""
        given = [self.target, *self.drop, *(self.options.categorical or ()), *(self.names or ())]
        return {folded(name) for name in given if isinstance(name, str)}


def _legacy(trained: Schema | None, first_release: bool) -> frozenset[Legacy]:
    if first_release:
        return frozenset(Legacy)
    if not trained or trained.version != FIRST_VERSION:
        return frozenset()
    texts = [*(trained.names or ()), *(c for k in trained.columns or () for c in k.categories)]
    texts += map(str, (trained.outcome and trained.outcome.labels) or ())
    return frozenset(way for way in Legacy if any(map(re.compile(way.value).search, texts)))
