"""The decorators that compile loops, and the vector width that they are compiled for.

    @loop
    def add_row(matrix: Floats2D, row: int, out: Out[Doubles]) -> None: ...

A loop has one signature, returns nothing and allocates nothing. It is compiled at its first call,
or loaded from a cache on disk, and it does not check its indices. It can call helpers that are
marked `@inline`.
"""

import functools
import inspect
import os
import platform
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeAlias, get_args, get_origin

import numpy as np
import xxhash
from numba import from_dtype, types

from qrff_dask.errors import one_of
from qrff_dask.native.numba_internals import VERSIONS, NumbaType, compile_cached, cpu_features
from qrff_dask.native.numba_internals import address_of as address_of
from qrff_dask.native.numba_internals import call_address as call_address
from qrff_dask.native.numba_internals import inline as inline

Loop: TypeAlias = Callable[..., None]

WIDTHS = (4, 8, 16)


def widest_lanes() -> int:
    """Return how many float32 numbers fit in a register of the processor compiled for."""
    features = cpu_features()
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


_LANES_SETTING = os.environ.get("QRFF_LANES") or str(widest_lanes())
LANES = int(one_of("QRFF_LANES", _LANES_SETTING, list(map(str, WIDTHS))))
"""The number of float32 numbers in a vector. It changes the speed, and never the codes."""

ZERO = np.int64(0)
"""Pass this to a helper in place of 0: numba compiles a helper anew for each plain constant."""

_COMPILING = threading.RLock()

if hasattr(os, "register_at_fork"):
    # A fork waits for a compilation in another thread, whose locks would stay held in the child.
    os.register_at_fork(
        before=_COMPILING.acquire,
        after_in_parent=_COMPILING.release,
        after_in_child=_COMPILING.release,
    )


def loop(function: Loop) -> Loop:
    """Compile a function at its first call, for the types that its parameters are annotated with.

    These may be `int`, `float`, `bool`, `np.float32`, the types in `arrays`, or a tuple or named
    tuple of them. The result is pickled by its name.
    """
    parameters = inspect.signature(function).parameters.values()
    argument_types = [_numba_type(parameter.annotation) for parameter in parameters]
    compiled = _compile_once(function, argument_types, for_c=False)
    return functools.wraps(function)(lambda *arguments: compiled()(*arguments))


def _numba_type(annotation: Any) -> NumbaType:
    if get_origin(annotation) is Annotated:
        _, dtype, ndim, *marks = get_args(annotation)
        return types.Array(getattr(types, dtype), ndim, "C", readonly="writable" not in marks)
    if get_origin(annotation) is tuple:
        return types.Tuple([_numba_type(item) for item in get_args(annotation)])
    if issubclass(annotation, tuple):
        # numba does not convert the fields of a named tuple, so its arrays must be marked `Out`.
        fields = [_numba_type(field) for field in annotation.__annotations__.values()]
        return types.BaseTuple.from_types(fields, annotation)
    return from_dtype(np.dtype(annotation))


def callback(*argument_types: NumbaType) -> Callable[[Loop], Callable[[], int]]:
    """Compile a function that loops call through `call_address`.

    Calling the result returns the address of the machine code in this process. A loop that takes
    such an address is compiled once, whichever functions it is later given.
    """

    def decorate(function: Loop) -> Callable[[], int]:
        compiled = _compile_once(function, argument_types, for_c=True)
        return lambda: compiled().address

    return decorate


def _compile_once(
    function: Loop, argument_types: Sequence[NumbaType], *, for_c: bool
) -> Callable[[], Any]:
    """Return a function that returns the compiled code, and compiles it the first time."""
    signature = types.void(*argument_types)
    compiled: list[Any] = []

    def get() -> Any:
        if not compiled:
            with _COMPILING:
                if not compiled:
                    tag = _cache_tag(function.__code__.co_filename)
                    compiled.append(compile_cached(function, signature, tag, for_c=for_c))
        return compiled[0]

    return get


@functools.cache
def _cache_tag(source_file: str) -> str:
    """Return a digest of all that the machine code of a loop in this file depends on."""
    tag = xxhash.xxh32(f"{VERSIONS} {platform.machine()} {cpu_features()} {LANES}".encode())
    for source in [*sorted(Path(__file__).parent.glob("*.py")), Path(source_file)]:
        with suppress(OSError):  # A loop that is typed at a prompt has no file, and is not cached.
            tag.update(source.read_bytes())
    return tag.hexdigest()
