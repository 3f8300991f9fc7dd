# FORWARD
from qrff_dask.engine.graph import SharedValue as Shared  # noqa: F401
