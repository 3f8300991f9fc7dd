"""The annotations of a compiled loop's arrays, from which `@loop` takes their numba types.

All are C-ordered. A loop only reads an array, unless it is marked as in `Out[Floats2D]`.
"""

from typing import Annotated, TypeVar

import numpy as np

_Array = TypeVar("_Array")
Out = Annotated[_Array, "writable"]

Floats = Annotated[np.ndarray, "float32", 1]
Floats2D = Annotated[np.ndarray, "float32", 2]
Floats3D = Annotated[np.ndarray, "float32", 3]
Doubles = Annotated[np.ndarray, "float64", 1]
Doubles2D = Annotated[np.ndarray, "float64", 2]
Ints = Annotated[np.ndarray, "int64", 1]
Ints2D = Annotated[np.ndarray, "int64", 2]
Bytes2D = Annotated[np.ndarray, "uint8", 2]
UInt16s = Annotated[np.ndarray, "uint16", 1]
Int32s = Annotated[np.ndarray, "int32", 1]
Int32s2D = Annotated[np.ndarray, "int32", 2]
