"""Digests of arrays and JSON values. They find accidents, not forgery."""

import json

import numpy as np
import xxhash

from qrff_dask.aliases import Json


def digest(*parts: "np.ndarray | Json") -> str:
    """Return 16 hexadecimal digits that stand for these arrays and JSON values."""
    total = xxhash.xxh3_64()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype.str}{part.shape}".encode())
            total.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            total.update(json.dumps(part, sort_keys=True, separators=(",", ":")).encode())
    return total.hexdigest()
