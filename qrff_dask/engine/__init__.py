"""Dask: row blocks, running tasks, progress events and thread limits."""

from qrff_dask.engine import forks  # noqa: F401  (it must be in place before any fork)
