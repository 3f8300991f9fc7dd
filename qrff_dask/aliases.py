"""Names for the kinds of value that callers pass and get. Nothing heavy is imported at run time."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import dask.array
    import numpy as np

Data: TypeAlias = Any
"""Rows as a caller gives them: an array, a frame or a table, of any library. Often also a store."""

Values: TypeAlias = Any
"""Targets or weights as a caller gives them, one entry for each row."""

Array: TypeAlias = "np.ndarray | dask.array.Array"
"""A result: NumPy for rows in memory, and lazy for any others."""

Argument: TypeAlias = Any
"""A value, or a Dask reference that becomes one once it is an argument of a task."""

Json: TypeAlias = Any
"""What `json.dumps` takes."""

Description: TypeAlias = dict[str, Json]
PathLike: TypeAlias = str | os.PathLike[str]
StorageOptions: TypeAlias = dict[str, Any]
Seed: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"
Gamma: TypeAlias = "float | str | Sequence[float] | np.ndarray"
