"""What the readers know about a file before they open it."""

from dataclasses import dataclass
from typing import Self

from qrff_dask.columns.inputs import ReadRequest
from qrff_dask.columns.names import fold_name
from qrff_dask.columns.options import Options
from qrff_dask.compat.dialects import Legacy


@dataclass(frozen=True, kw_only=True)
class Hints:
    """The part of a request that bears on a file's layout, small enough to send to every task.

    Attributes
    ----------
    missing_markers
        The texts that stand for a missing value, or None for the usual ones.
    training_dialect
        The options that fitted the training file. They decide only where this file is ambiguous.
    training_names, training_width
        The training file's column names, if it had a header, and its number of features.
    targets_only
        Whether the file holds nothing but targets.
    careful
        Whether to examine the whole file, because a guess from its start has proved wrong.
    """

    options: Options
    target: str | int | None
    drop: tuple[str | int, ...]
    missing_markers: tuple[str, ...] | None
    training_dialect: Options
    training_names: tuple[str, ...] | None
    training_width: int | None
    legacy: Legacy
    targets_only: bool
    careful: bool

    @classmethod
    def from_request(cls, request: ReadRequest, *, careful: bool) -> Self:
        # The training table's columns and dialect say nothing about a separate file of targets.
        schema = None if request.targets_only else request.trained
        target = request.named_target
        return cls(
            options=request.options,
            target=schema.target if schema and target is None else target,
            drop=tuple(request.drop),
            missing_markers=None if request.markers is None else tuple(request.markers),
            training_dialect=schema.dialect if schema else Options(),
            training_names=schema.names if schema and schema.dialect.header is not False else None,
            training_width=schema.width if schema else None,
            legacy=Legacy.from_schema(request.trained),
            targets_only=request.targets_only,
            careful=careful,
        )

    @property
    def expected_names(self) -> set[str]:
        """Return the column names that the caller or the training file gives, in folded form."""
        given = [self.target, *self.drop, *(self.options.categorical or ())]
        given += self.training_names or ()
        return {fold_name(name) for name in given if isinstance(name, str)}
