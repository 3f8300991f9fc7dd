"""What the table of mounted file systems says about a path."""

import os
import re
from typing import NamedTuple

import psutil

_NETWORK = re.compile(r"nfs|cifs|smb|9p|afs|ceph|gluster|fuse\.")
_ATTRIBUTE_CACHE = re.compile(r"\b(?:acregmax|acdirmax|actimeo)=(\d+)")
_NFS_CACHE_SECONDS = 60  # The default of acregmax and of acdirmax, which the table then omits.


class Mount(NamedTuple):
    folder: str
    kind: str
    options: str

    @property
    def stale_seconds(self) -> float:
        """For how long this machine may trust its cache of a file's or a folder's attributes."""
        if not _NETWORK.match(self.kind):
            return 0.0
        return max([_NFS_CACHE_SECONDS, *map(int, _ATTRIBUTE_CACHE.findall(self.options))])

    @property
    def is_memory(self) -> bool:
        return self.kind in ("tmpfs", "ramfs")


def mount_of(path: str) -> Mount:
    """Of a real, absolute path. Unlike `os.path.ismount` this knows bind mounts."""
    found = Mount("", "", "")
    for entry in psutil.disk_partitions(all=True):
        holds = os.path.join(path, "").startswith(os.path.join(entry.mountpoint, ""))
        if holds and len(entry.mountpoint) >= len(found.folder):
            found = Mount(entry.mountpoint, entry.fstype, entry.opts)
    return found
