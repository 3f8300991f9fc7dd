"""Folders of files, local or behind fsspec. Paths are literal, and writes atomic and durable."""

import os
import re

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.errors import InputError
from qrff_dask.store.location.base import Location
from qrff_dask.store.location.local import Local
from qrff_dask.store.location.remote import CACHE_LAYERS, S3, Http, Remote

__all__ = ["Local", "Location", "locate"]

_LOCAL_SCHEME = re.compile(r"^(file|local):(//)?")
_CLASS_BY_PROTOCOL: dict[str, type[Remote]] = {"s3": S3, "s3a": S3, "http": Http, "https": Http}


def locate(path: PathLike, storage_options: StorageOptions | None = None) -> Location:
    """Return the location of a path or a URL, without creating or opening anything."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected a path or a URL, got {type(path).__name__} {path!r:.40}.")
    text = os.fspath(path)
    uncached = CACHE_LAYERS.sub("", text)
    protocol, is_url, _ = uncached.partition("://")
    if not is_url or _LOCAL_SCHEME.match(uncached):
        # The path is made absolute, because workers may have another working folder.
        return Local(os.path.realpath(os.path.expanduser(_LOCAL_SCHEME.sub("", uncached))))
    return _CLASS_BY_PROTOCOL.get(protocol, Remote)(text.rstrip("/"), dict(storage_options or {}))
