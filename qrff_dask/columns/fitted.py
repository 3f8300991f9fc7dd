"""Asking something that was fitted, in the layers above, which columns it expects."""

from typing import Protocol, runtime_checkable

from qrff_dask.columns.schema import Schema
from qrff_dask.columns.table import Table, contents_of
from qrff_dask.errors import InputError


@runtime_checkable
class Fitted(Protocol):
    """An encoder, a store, a model or a reference."""

    def __qrff_schema__(self) -> Schema:
        """Training's schema. For bare arrays it has only their width and any names."""


def schema_of(like: Fitted | Table | Schema | None) -> Schema | None:
    if like is None or isinstance(like, Schema):
        return like
    if isinstance(like, Table):
        return contents_of(like).schema
    if isinstance(like, Fitted):
        return like.__qrff_schema__()
    raise InputError(
        f"like must be a table or a fitted encoder, store or model, got {type(like).__name__}."
    )
