"""S3, where a put under a lease is conditional, so that a late one cannot undo a newer writer's.

A writer notes the object's ETag, or takes it to be absent, then checks its claim, and then puts on
the condition that the object is still so. Whatever a later writer puts comes after that check.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import ClassVar

from qrff_dask.aliases import StorageOptions
from qrff_dask.errors import InputError, StoreError
from qrff_dask.store.location.base import ABSENT, Bytes, Files
from qrff_dask.store.location.remote import REQUESTS_AT_ONCE, Remote

_TRIES = 6
_ONE_REQUEST_BYTES = 2**31  # s3fs cuts a put of twice this into parts, which take no condition.
_CONDITION_FAILED = {HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT}
_NO_CONDITIONS = {HTTPStatus.NOT_IMPLEMENTED, HTTPStatus.BAD_REQUEST}


@dataclass(frozen=True)
class S3(Remote):
    removal_needs: ClassVar[str] = "the permission s3:DeleteObject"

    def __post_init__(self) -> None:
        if "?versionId=" in self.url:  # s3fs would cut every key off there.
            raise InputError(f"{self.url} names a version of one object. Give a folder's URL.")

    def client_options(self, protocol: str) -> StorageOptions:
        options = super().client_options(protocol)
        given = options.get("config_kwargs") or {}
        return options | {"config_kwargs": {"max_pool_connections": REQUESTS_AT_ONCE} | given}

    def put(self, key: str, data: Bytes) -> None:
        if self.lease:
            self._put_guarded({key: bytes(data)}, self._tags([key]))
        else:
            super().put(key, data)

    def put_files(self, files: Files) -> None:
        if self.lease:  # These are new as a rule, so asking first would be a waste.
            contents = {key: b"".join(parts) for key, parts in files.items()}
            self._put_guarded(contents, dict.fromkeys(contents))
        else:
            super().put_files(files)

    def _put_guarded(self, contents: dict[str, bytes], tags: dict[str, str | None]) -> None:
        unmoved: set[str] = set()

        def refused(key: str) -> bool:
            if key in unmoved or (went := self._send_if(key, contents[key], tags[key])) is None:
                self.send(key, contents[key])  # The server does not know conditions.
                return False
            return not went

        for _ in range(_TRIES):
            self.check()
            left = [key for key, no in zip(tags, self.each(refused, tags), strict=True) if no]
            if not left:
                return
            before, tags = tags, self._tags(left)
            unmoved = {key for key in left if tags[key] and tags[key] == before[key]}
        raise StoreError(
            f"Another writer is at work on {self.address(left[0])}, without a claim. Stop it, and "
            "run this call again."
        )

    def _tags(self, keys: Iterable[str]) -> dict[str, str | None]:
        def tag(key: str) -> tuple[str, str | None]:
            with self.trying("read", key), suppress(*ABSENT):
                return key, self.files.info(self.path(key)).get("ETag")
            return key, None

        return dict(self.each(tag, keys))

    def _send_if(self, key: str, data: bytes, tag: str | None) -> bool | None:
        """Whether the object had this ETag, and so was replaced. None if the server cannot tell."""
        condition = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
        with self.trying("write", key):
            try:
                self.files.pipe_file(
                    self.path(key), data, chunksize=_ONE_REQUEST_BYTES, **condition
                )
            except OSError as error:
                answer = getattr(error.__cause__, "response", None) or {}
                status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
                if status in _CONDITION_FAILED or (tag and status == HTTPStatus.NOT_FOUND):
                    return False
                if status in _NO_CONDITIONS:
                    return None
                raise
        return True
