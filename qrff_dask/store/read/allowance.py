"""How much scratch space and memory a process may spend on pieces of a far store."""

import os
import shutil
import tempfile
from dataclasses import dataclass
from typing import IO

import dask.config
import dask.utils

from qrff_dask.engine.scheduler import current_worker, local_memory, resources
from qrff_dask.errors import InputError
from qrff_dask.store.location.mounts import mount_of

PIECE_BYTES = 2**21
DOWNLOADS_AT_ONCE = 16
_SETTING, _DEFAULT_LIMIT = "qrff.cache-limit", "32 GiB"
_LARGEST_REQUEST_BYTES = 2**25 + PIECE_BYTES  # A whole shard.
_MEMORY_SHARE = 4  # Downloads under way, and a scratch folder in memory, each take a quarter.


@dataclass(frozen=True)
class Allowance:
    """What each process may use: bytes of scratch space in all, and bytes in one request."""

    limit: int
    request_bytes: int

    @classmethod
    def configured(cls) -> "Allowance":
        given, have = dask.config.get(_SETTING, _DEFAULT_LIMIT), resources()
        try:
            limit = dask.utils.parse_bytes(given)
        except (ValueError, AttributeError):
            raise InputError(
                f"Dask's setting {_SETTING} must be a size such as '8 GiB', or 0, got {given!r}."
            ) from None
        memory = have.memory * have.threads // have.workers
        # A response is in memory twice while it is put together.
        request_bytes = memory // (_MEMORY_SHARE * DOWNLOADS_AT_ONCE * 2)
        return cls(limit, min(request_bytes, _LARGEST_REQUEST_BYTES))

    def scratch_file(self) -> tuple[IO[bytes] | None, int]:
        """A file with no name, and how large it may grow. None where there can be none."""
        if not hasattr(os, "preadv"):
            return None, 0
        worker = current_worker()
        folder = worker.local_directory if worker else dask.config.get("temporary-directory", None)
        try:
            os.makedirs(folder := os.path.realpath(folder or tempfile.gettempdir()), exist_ok=True)
            limit = min(self.limit, shutil.disk_usage(folder).free // 2)
            if mount_of(folder).is_memory:
                limit = min(limit, local_memory() // _MEMORY_SHARE)
            return tempfile.TemporaryFile(dir=folder, buffering=0), limit
        except OSError:
            return None, 0
