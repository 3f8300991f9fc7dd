"""One writer at a time, without a lock that a crash could leave behind.

A writer puts up a claim and then looks for others, so of two that race at least one sees the
other. It renews the claim while it works. A claim that has fallen silent is revoked, after which
its writer, should it wake, can change nothing.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import psutil

from qrff_dask.errors import StoreError
from qrff_dask.store.format.documents import mark_as_ours
from qrff_dask.store.location.base import ACTIVITY, CLAIMS, ENDED, Displaced, Lease, Location

_BEAT_SECONDS = 2.0
_SILENCE_SECONDS = 20.0
_TRIES = 4
_BACK_OFF_SECONDS = 0.2
_START_TOLERANCE_SECONDS = 2.0  # A process's start time moves a little with the clock.
_own_claims: set[str] = set()


@contextmanager
def writing(location: Location, kind: str) -> Iterator[Location]:
    """Hold the right to write a folder that is vacant or is ours. Yields it under that lease."""
    mark_as_ours(location, kind)
    for _ in range(_TRIES):
        with ExitStack() as stack:
            if held := _won(location, stack):
                yield held
                return
        # Two that started together both step back, and then try again at different times.
        time.sleep(random.SystemRandom().uniform(0, _BACK_OFF_SECONDS))
    raise StoreError(
        f"Another writer is at work on {location.url}. Wait for it to end, or stop it, and run "
        "this call again."
    )


def _won(location: Location, stack: ExitStack) -> Location | None:
    lease = Lease(location, uuid.uuid4().hex)
    try:
        held = stack.enter_context(_claiming(lease))
        others = [Lease(location, name) for name in location.names(CLAIMS) if name != lease.name]
        claims = location.each(location.get, [other.key for other in others])
        standing = {o: claim for o, claim in zip(others, claims, strict=True) if claim != ENDED}
        if _any_alive(location, standing):
            return None
        if standing and location.size(ACTIVITY):  # Else a watcher would wait for the dead job.
            location.retire(ACTIVITY)
        for other in standing:
            location.revoke(other)
        location.sweep()
        held.check()
    except Displaced:  # By the writer at work, which swept up before this claim was there.
        return None
    return held


@contextmanager
def _claiming(lease: Lease) -> Iterator[Location]:
    held, stop = replace(lease.home, lease=lease), threading.Event()

    def keep_beating() -> None:
        while not stop.wait(_BEAT_SECONDS):
            with suppress(StoreError):  # The writer's own next write reports any lasting trouble.
                held.put(lease.key, _claim())

    heart = threading.Thread(target=keep_beating, daemon=True)
    _own_claims.add(lease.name)
    try:
        lease.home.grant(lease, _claim())
        heart.start()
        yield held
    finally:
        stop.set()
        if heart.is_alive():
            heart.join()
        _give_up(lease)


def _give_up(lease: Lease) -> None:
    try:
        if not lease.home.revoke(lease):
            warnings.warn(
                f"Without {lease.home.removal_needs}, ended claims stay in "
                f"{lease.home.address(CLAIMS)}, and a store cannot be overwritten.",
                stacklevel=1,
            )
    except StoreError:
        pass  # In an outage. This process knows the claim for dead, and others see it fall silent.
    finally:
        _own_claims.discard(lease.name)


def _machine() -> str:
    """Equal for two processes only if they can see each other's process ids."""
    namespace = ""
    with suppress(OSError):
        with open("/proc/sys/kernel/random/boot_id") as boot:
            namespace = boot.read().strip()
        namespace += os.readlink("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace}"


def _claim() -> bytes:
    claim = {
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "time": time.time(),
    }
    return json.dumps(claim).encode()


def _any_alive(location: Location, claims: dict[Lease, bytes | None]) -> bool:
    verdicts = {lease: _seems_alive(lease, claim) for lease, claim in claims.items()}
    if any(verdicts.values()):
        return True
    unsure = {lease.key: claims[lease] for lease, alive in verdicts.items() if alive is None}
    if not unsure:
        return False
    # Clocks differ between machines, so only a change in a claim is evidence of life. NFS can hide
    # one for as long as it caches attributes, though our own beats in that folder should end that.
    deadline = time.monotonic() + _SILENCE_SECONDS + location.stale_seconds()
    while unsure and time.monotonic() < deadline:
        time.sleep(min(_BEAT_SECONDS, _SILENCE_SECONDS) / 4)
        for key, seen in list(unsure.items()):
            if (now := location.get(key)) in (None, ENDED):
                del unsure[key]
            elif now != seen:
                return True
    return False


def _seems_alive(lease: Lease, text: bytes | None) -> bool | None:
    """None if only time can tell."""
    try:
        claim = json.loads(text or b"")
        if claim["machine"] != _machine():
            return None
        owner = psutil.Process(claim["pid"])
        reborn = abs(owner.create_time() - claim["started"]) > _START_TOLERANCE_SECONDS
        if reborn or owner.status() == psutil.STATUS_ZOMBIE:
            return False
        if owner.pid == os.getpid():
            return lease.name in _own_claims
        # A living process may have failed to take its claim down, and then renews it no more.
        fresh = time.time() - claim["time"] < 2 * _BEAT_SECONDS
        return fresh or owner.status() == psutil.STATUS_STOPPED or None
    except (ValueError, KeyError, TypeError, psutil.NoSuchProcess):
        return False
