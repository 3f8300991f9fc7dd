"""Leases, which allow one writer at a time without a lock that a crash could leave behind.

A writer first puts a claim, which is a small file, into the folder, and then looks for other
claims. Of two writers that race, at least one therefore sees the other and steps back. While it
works, the writer rewrites its claim as a heartbeat.

A claim is dead if its process is known to have ended, or if it stays unchanged for long enough.
The next writer revokes it. The old writer may only have been paused, so every change is made
through a `Location` that carries the lease, and fails once the lease is revoked. The modules in
`location/` explain how each kind of storage enforces that.
"""

import json
import os
import random
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import psutil

from qrff_dask.engine.events import repeating
from qrff_dask.errors import StoreError, warn
from qrff_dask.store.format.ownership import mark_as_ours
from qrff_dask.store.location.base import CLAIMS, ENDED, Lease, LeaseLostError, Location
from qrff_dask.store.write.activity import ACTIVITY

_HEARTBEAT_SECONDS = 2.0
_MAX_SILENCE_SECONDS = 20.0
_MAX_ATTEMPTS = 4
_MAX_BACKOFF_SECONDS = 0.2
_START_TOLERANCE_SECONDS = 2.0  # A process's reported start time moves a little with the clock.

_leases_of_this_process: set[str] = set()


@contextmanager
def write_lease(location: Location, kind: str) -> Iterator[Location]:
    """Become the only writer of a folder that is vacant or ours, and yield it with the lease."""
    mark_as_ours(location, kind)
    for _ in range(_MAX_ATTEMPTS):
        lease = Lease(location, uuid.uuid4().hex)
        with ExitStack() as stack:
            try:
                leased = stack.enter_context(_claiming(lease))
                is_only_writer = _revoke_others_if_dead(lease)
            except LeaseLostError:
                # The writer at work took our scratch folder for an orphan, before it had a claim.
                is_only_writer = False
            if is_only_writer:
                yield leased
                return
        # Two writers that started together both step back, and then try again at different times.
        time.sleep(random.SystemRandom().uniform(0, _MAX_BACKOFF_SECONDS))
    raise StoreError(
        f"Another writer is at work on {location.url}. Wait for it to end, or stop it, and run "
        "this call again."
    )


@contextmanager
def _claiming(lease: Lease) -> Iterator[Location]:
    """Write the lease's claim, and renew it until the block ends."""
    location, leased = lease.home, replace(lease.home, lease=lease)

    def renew() -> None:
        with suppress(StoreError):  # The writer's own next write reports any lasting trouble.
            leased.put(lease.key, _new_claim())

    _leases_of_this_process.add(lease.name)
    try:
        location.grant(lease, _new_claim())
        with repeating(renew, _HEARTBEAT_SECONDS, _HEARTBEAT_SECONDS):
            yield leased
    finally:
        try:
            if not location.revoke(lease):
                warn(
                    f"Without {location.delete_permission}, ended claims stay in "
                    f"{location.address(CLAIMS)}, and a store cannot be overwritten."
                )
        except StoreError:
            pass  # In an outage the claim stays. Its heartbeat has stopped, so it will expire.
        finally:
            _leases_of_this_process.discard(lease.name)


def _revoke_others_if_dead(lease: Lease) -> bool:
    """Return False if another writer is alive. Otherwise clear up after the dead ones."""
    location = lease.home
    others = [Lease(location, name) for name in location.names(CLAIMS) if name != lease.name]
    texts = location.map_requests(location.get, [other.key for other in others])
    claims = {other: text for other, text in zip(others, texts, strict=True) if text != ENDED}
    alive = {other: _is_alive(other, text) for other, text in claims.items()}
    unknown = {other.key: claims[other] for other in claims if alive[other] is None}
    if any(alive.values()) or (unknown and _wait_for_heartbeat(location, unknown)):
        return False
    if claims and location.size(ACTIVITY):  # A watcher would otherwise wait for the dead job.
        location.retire(ACTIVITY)
    for other in claims:
        location.revoke(other)
    location.remove_orphans()
    replace(location, lease=lease).check_lease()
    return True


def _new_claim() -> bytes:
    claim = {
        "machine": _machine_id(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "time": time.time(),
    }
    return json.dumps(claim).encode()


def _machine_id() -> str:
    """Return a text that two processes share only if they can see each other's process ids."""
    namespace = ""
    with suppress(OSError):
        with open("/proc/sys/kernel/random/boot_id") as boot:
            namespace = boot.read().strip()
        namespace += os.readlink("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace}"


def _is_alive(lease: Lease, claim_text: bytes | None) -> bool | None:
    """Return whether a claim's writer is still at work, or None if only waiting can tell."""
    try:
        claim = json.loads(claim_text or b"")
        if claim["machine"] != _machine_id():
            return None
        owner = psutil.Process(claim["pid"])
        pid_was_reused = abs(owner.create_time() - claim["started"]) > _START_TOLERANCE_SECONDS
        if pid_was_reused or owner.status() == psutil.STATUS_ZOMBIE:
            return False
        if owner.pid == os.getpid():
            return lease.name in _leases_of_this_process
        # A living process may have finished, and failed to remove its claim.
        is_fresh = time.time() - claim["time"] < 2 * _HEARTBEAT_SECONDS
        return True if is_fresh or owner.status() == psutil.STATUS_STOPPED else None
    except (ValueError, KeyError, TypeError, psutil.NoSuchProcess):
        return False


def _wait_for_heartbeat(location: Location, claims: dict[str, bytes | None]) -> bool:
    """Return whether any of these claims, given by key, is renewed before the time is up.

    Clocks differ between machines, so only a change in a claim is evidence of life. NFS can hide a
    change for as long as it caches attributes, so that time is added to the wait.
    """
    deadline = time.monotonic() + _MAX_SILENCE_SECONDS + location.stale_seconds()
    remaining = dict(claims)
    while remaining and time.monotonic() < deadline:
        time.sleep(min(_HEARTBEAT_SECONDS, _MAX_SILENCE_SECONDS) / 4)
        for key in list(remaining):
            current = location.get(key)
            if current in (None, ENDED):
                del remaining[key]
            elif current != claims[key]:
                return True
    return False
