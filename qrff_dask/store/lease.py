"""One writer at a time, without a lock that a crash could leave behind.

A writer puts up a claim and then looks for others, so of two that race at least one sees the
other. A claim whose owner is gone is removed, and its leftover tasks stop when they miss it.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import psutil

from qrff_dask.errors import StoreError
from qrff_dask.store.documents import group_document, kind_at, require_ours
from qrff_dask.store.location import PARTIAL, Location

CLAIMS = "ledger/writers"
_BEAT_SECONDS = 2.0
_SILENCE_SECONDS = 20.0


@dataclass(frozen=True)
class Lease:
    location: Location
    key: str

    def check(self) -> None:
        """Call before each write that could harm another writer's work."""
        if self.location.size(self.key) is None:
            raise StoreError(
                f"This job's claim on {self.location.url} is not there. Either another writer "
                "took over, or this worker does not see the same storage as the client. Use a "
                "path that all workers share, and run the call again."
            )


@contextmanager
def writing(location: Location, kind: str) -> Iterator[Lease]:
    """Hold the right to write a folder that is vacant or is ours."""
    require_ours(location, kind)
    if kind_at(location) is None:
        location.put("ledger/zarr.json", group_document({"format": kind}))
    lease = Lease(location, f"{CLAIMS}/{uuid.uuid4().hex}")
    stop = threading.Event()
    heart = threading.Thread(target=_keep_beating, args=(lease, stop), daemon=True)
    try:
        _claim(lease)
        _sweep(location)
        heart.start()
        yield lease
        _sweep(location)
    finally:
        stop.set()
        if heart.is_alive():
            heart.join()
        with suppress(StoreError):
            location.remove(lease.key)


def _sweep(location: Location) -> None:
    """Remove what killed processes left half written."""
    for name in location.names(PARTIAL):
        location.remove(f"{PARTIAL}/{name}")


def _claim(lease: Lease) -> None:
    location = lease.location
    for _ in range(4):
        with suppress(_Contested):
            _beat(lease)
            for key in {f"{CLAIMS}/{name}" for name in location.names(CLAIMS)} - {lease.key}:
                if _is_alive(location, key):
                    raise _Contested
                location.remove(key)
            return
        # Two that started together both step back, and then try again at different times.
        location.remove(lease.key)
        time.sleep(random.SystemRandom().uniform(0, 0.2))
    raise StoreError(
        f"Another writer is at work on {location.url}. Wait for it to end, or stop it, and run "
        "this call again."
    )


class _Contested(Exception):
    pass


def _machine() -> str:
    """Equal for two processes only if they can see each other's process ids."""
    namespace = ""
    with suppress(OSError):
        with open("/proc/sys/kernel/random/boot_id") as boot:
            namespace = boot.read().strip()
        namespace += os.readlink("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace}"


def _beat(lease: Lease) -> None:
    claim = {
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "time": time.time(),
    }
    lease.location.put(lease.key, json.dumps(claim).encode())


def _keep_beating(lease: Lease, stop: threading.Event) -> None:
    while not stop.wait(_BEAT_SECONDS):
        with suppress(StoreError):  # The writer's own next write reports any lasting trouble.
            lease.check()
            _beat(lease)


def _is_alive(location: Location, key: str) -> bool:
    seen = location.get(key)
    try:
        claim = json.loads(seen or b"")
        if claim["machine"] == _machine():
            owner = psutil.Process(claim["pid"])
            same = abs(owner.create_time() - claim["started"]) < 2
            return same and owner.status() != psutil.STATUS_ZOMBIE
    except (ValueError, KeyError, TypeError, psutil.NoSuchProcess):
        return False
    # Clocks differ between machines, so only a change in the claim is evidence of life.
    deadline = time.monotonic() + _SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(_BEAT_SECONDS / 4)
        if (now := location.get(key)) != seen:
            return now is not None
    return False
