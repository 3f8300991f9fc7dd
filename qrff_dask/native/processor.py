"""The width of the vectors that compiled loops use."""

import os

import llvmlite.binding
import numba

from qrff_dask.errors import one_of

WIDTHS = (4, 8, 16)


def widest_lanes() -> int:
    """The float32 numbers in a register of the processor that numba compiles for."""
    config = vars(numba.config)  # Its settings are made at import, unknown to type checkers.
    features = config["CPU_FEATURES"]
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten() * config["ENABLE_AVX"]
    enabled = features.split(",")
    return 16 if "+avx512f" in enabled else 8 if "+avx" in enabled else 4


def _lanes() -> int:
    chosen = os.environ.get("QRFF_LANES")
    return int(one_of("QRFF_LANES", chosen, list(map(str, WIDTHS)))) if chosen else widest_lanes()


LANES = _lanes()
"""Changes the speed, and never the codes."""
