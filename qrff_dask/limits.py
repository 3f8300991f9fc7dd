"""Sizes past which a request is refused at once. Each is set well above real use."""

from qrff_dask.errors import InputError

COMPONENTS = 2**20
COLUMNS = 2**22
BLOCK = 1024
COSINES = 2**24
CLASSES = 10_000
PROJECTION_BYTES = 2**32
METADATA_BYTES = 2**27


def within(what: str, count: int, limit: int, remedy: str) -> None:
    """Refuse a `count` of `what` that is past `limit`."""
    if count > limit:
        raise InputError(f"{count:,} {what} is past the limit of {limit:,}. {remedy}")
