"""S3, where a put under a lease is conditional, so that a late one cannot undo a newer writer's.

A writer notes the object's ETag, or assumes that there is no object. It then checks its lease, and
puts on the condition that the object is unchanged. A writer that takes over does so after that
check, so anything that it has put makes the condition fail.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from http import HTTPStatus
from typing import ClassVar

from qrff_dask.aliases import StorageOptions
from qrff_dask.errors import InputError, StoreError
from qrff_dask.store.location.base import Bytes, FileContents
from qrff_dask.store.location.remote import MAX_CONCURRENT_REQUESTS, Remote

_MAX_PUT_ATTEMPTS = 6
_S3FS_CHUNK_BYTES = 2**31  # s3fs cuts a put of twice this into parts, which take no condition.
_CONDITION_FAILED = {HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT}
_CONDITIONS_UNSUPPORTED = {HTTPStatus.NOT_IMPLEMENTED, HTTPStatus.BAD_REQUEST}


@dataclass(frozen=True)
class S3(Remote):
    """A folder in a bucket."""

    delete_permission: ClassVar[str] = "the permission s3:DeleteObject"

    def __post_init__(self) -> None:
        if "?versionId=" in self.url:  # s3fs would cut every key off there.
            raise InputError(f"{self.url} names a version of one object. Give a folder's URL.")

    def _client_options(self, protocol: str) -> StorageOptions:
        options = super()._client_options(protocol)
        defaults = {"max_pool_connections": MAX_CONCURRENT_REQUESTS}
        return options | {"config_kwargs": defaults | (options.get("config_kwargs") or {})}

    def put(self, key: str, data: Bytes) -> None:
        if self.lease:
            self._put_conditionally({key: bytes(data)}, self._etags([key]))
        else:
            super().put(key, data)

    def put_files(self, files: FileContents) -> None:
        if self.lease:  # These files are usually new, so asking for their ETags would be a waste.
            contents = {key: b"".join(parts) for key, parts in files.items()}
            self._put_conditionally(contents, dict.fromkeys(contents))
        else:
            super().put_files(files)

    def _put_conditionally(self, contents: dict[str, bytes], etags: dict[str, str | None]) -> None:
        """Put each object if its ETag is as expected, and retry the others with fresh ETags."""
        wrongly_refused: set[str] = set()

        def try_put(key: str) -> bool:
            if key in wrongly_refused:
                self._upload(key, contents[key])
                return True
            return self._upload_if_unchanged(key, contents[key], etags[key])

        for _ in range(_MAX_PUT_ATTEMPTS):
            self.check_lease()
            accepted = self.map_requests(try_put, etags)
            refused = [key for key, ok in zip(etags, accepted, strict=True) if not ok]
            if not refused:
                return
            expected, etags = etags, self._etags(refused)
            # A server that refused a condition which still holds does not understand conditions.
            wrongly_refused = {key for key in refused if etags[key] and etags[key] == expected[key]}
        raise StoreError(
            f"Another writer is at work on {self.address(refused[0])}, without a claim. Stop it, "
            "and run this call again."
        )

    def _etags(self, keys: Iterable[str]) -> dict[str, str | None]:
        """Return each object's ETag, or None for one that does not exist."""

        def look_up(key: str) -> tuple[str, str | None]:
            with self.reading(key):
                return key, self.fs.info(self.fs_path(key)).get("ETag")
            return key, None

        return dict(self.map_requests(look_up, keys))

    def _upload_if_unchanged(self, key: str, data: bytes, etag: str | None) -> bool:
        """Put an object if it has this ETag, or with None if it is absent. Return whether it was.

        On a server that says it does not support conditions, the object is put without one.
        """
        condition = {"IfMatch": etag} if etag else {"IfNoneMatch": "*"}
        with self.translating_errors("write", key):
            try:
                self.fs.pipe_file(self.fs_path(key), data, chunksize=_S3FS_CHUNK_BYTES, **condition)
                return True
            except OSError as error:
                response = getattr(error.__cause__, "response", None) or {}
                status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
                if status in _CONDITION_FAILED or (etag and status == HTTPStatus.NOT_FOUND):
                    return False
                if status not in _CONDITIONS_UNSUPPORTED:
                    raise
        self._upload(key, data)
        return True
