"""Running work with Dask: rows of any origin, graphs, schedulers and progress events."""

from qrff_dask.engine import jobs  # noqa: F401  (its handler must be registered before any fork)
