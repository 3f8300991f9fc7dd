"""Running work with Dask: rows of any origin, graphs, schedulers and progress events."""
