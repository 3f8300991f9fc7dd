from qrff_dask.tables.targets import are_classes  # noqa: F401
