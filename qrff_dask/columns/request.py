"""What the caller of `read` asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from qrff_dask.columns.options import Options
from qrff_dask.columns.schema import Schema


@dataclass(frozen=True, kw_only=True)
class ReadRequest:
    """`trained` is the training table's schema, for later ones.

    `target` is None for training's or the format's own, and False for none. With `lone` the input
    holds nothing but targets. With `first_release` it is read without the corrections made since,
    which is only for finishing a store that was begun that way.
    """

    options: Options = field(default_factory=Options)
    target: str | int | Literal[False] | None = None
    drop: Sequence[str | int] = ()
    trained: Schema | None = None
    lone: bool = False
    first_release: bool = False

    @property
    def named_target(self) -> str | int | None:
        return None if self.target is False else self.target

    @property
    def markers(self) -> Sequence[str] | None:
        """Those of missing values, given now or else in training. None means the usual ones."""
        if self.options.missing is None and self.trained:
            return self.trained.habits.missing
        return self.options.missing
