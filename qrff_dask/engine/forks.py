"""What a forked child must not take over from its parent, whose other threads it does not have."""

import os
import sys
import threading
from contextlib import suppress

from qrff_dask.engine.events import leave_job

inherited_clients: list[object] = []
"""Dask clients that were current at a fork. Nothing serves them here, so a call would hang."""


def _start_afresh() -> None:
    leave_job()
    if threaded := sys.modules.get("dask.threaded"):
        # Lazy results are computed on these pools, which Dask would wait on for ever.
        vars(threaded).update(default_pool=None, pools_lock=threading.Lock())
        threaded.pools.clear()
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            inherited_clients.append(distributed.Client.current())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
