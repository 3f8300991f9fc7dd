"""Dask: row blocks, running tasks, progress events and thread limits."""
