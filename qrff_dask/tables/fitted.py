"""Asking something that was fitted, in the layers above, which columns it expects."""

from typing import Protocol, runtime_checkable

from qrff_dask.errors import InputError
from qrff_dask.tables.schema import Schema
from qrff_dask.tables.table import Table, contents_of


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
    # A model stands for its encoder.
    for holder in like, getattr(like, "encoder_", None), getattr(like, "encoder", None):
        if isinstance(holder, Fitted):
            return holder.__qrff_schema__()
    # OLD
    encoder = like.encoder_ if hasattr(like, "encoder_") else getattr(like, "encoder", None)
    if holders := [holder for holder in (like, encoder) if hasattr(holder, "_schema")]:
        for holder in holders:
            if holder._schema is not None:
                return holder._schema
        names = getattr(holders[-1], "feature_names_in_", None)
        width = getattr(holders[-1], "n_features_in_", 0)
        return Schema(width, names=None if names is None else tuple(map(str, names)))
    # END
    raise InputError(
        f"like must be a table or a fitted encoder, store or model, got {type(like).__name__}."
    )
