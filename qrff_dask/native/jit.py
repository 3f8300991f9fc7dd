"""The decorators that compile loops, and the vector width that they are compiled for.

    @loop(read_only("float32", 2), "int64", writable("float64"))
    def add_row(matrix, row, out): ...

A loop has one signature, returns nothing and allocates nothing. It is compiled at its first call,
or loaded from a cache on disk, and it does not check its indices. It can call helpers that are
marked `@inline`.
"""

import functools
import os
import platform
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xxhash
from numba import types

from qrff_dask.errors import one_of
from qrff_dask.native.numba_internals import (
    VERSIONS,
    CodeWriter,
    Definition,
    NumbaType,
    Value,
    compile_cached,
    cpu_features,
    operation,
)
from qrff_dask.native.numba_internals import inline as inline

Loop: TypeAlias = Callable[..., None]

WIDTHS = (4, 8, 16)


def widest_lanes() -> int:
    """Return how many float32 numbers fit in a register of the processor compiled for."""
    features = cpu_features()
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


def _chosen_lanes() -> int:
    chosen = os.environ.get("QRFF_LANES")
    return int(one_of("QRFF_LANES", chosen, list(map(str, WIDTHS)))) if chosen else widest_lanes()


LANES = _chosen_lanes()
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


def read_only(dtype: str, ndim: int = 1) -> NumbaType:
    """Return the type of a C-ordered array that a loop only reads. Writable arrays match it too."""
    return types.Array(getattr(types, dtype), ndim, "C", readonly=True)


def writable(dtype: str, ndim: int = 1) -> NumbaType:
    """Return the type of a C-ordered array that a loop writes to."""
    return types.Array(getattr(types, dtype), ndim, "C")


def pointer(dtype: str) -> NumbaType:
    """Return the type of a bare address, which is indexed like an array of unknown length."""
    return types.CPointer(getattr(types, dtype))


def loop(*argument_types: NumbaType | str) -> Callable[[Loop], Loop]:
    """Compile a function for these argument types, at its first call.

    Scalars are named by strings such as "int64". The result is pickled by its name.
    """

    def decorate(function: Loop) -> Loop:
        compiled = _compile_once(function, argument_types, for_c=False)

        @functools.wraps(function)
        def call(*arguments: Any) -> None:
            compiled()(*arguments)

        return call

    return decorate


def callback(*argument_types: NumbaType | str) -> Callable[[Loop], Callable[[], int]]:
    """Compile a function that loops call through `call_address`.

    Calling the result returns the address of the machine code in this process. A loop that takes
    such an address is compiled once, whichever functions it is later given.
    """

    def decorate(function: Loop) -> Callable[[], int]:
        compiled = _compile_once(function, argument_types, for_c=True)
        return lambda: compiled().address

    return decorate


@operation
def call_address(_: object, address: NumbaType, arguments: NumbaType) -> Definition:
    """Call a `callback` with a tuple of arguments, whose types must be exactly its own."""

    def emit(code: CodeWriter, address: Value, arguments: Value) -> None:
        code.call_address(address, code.unpack(arguments))

    return types.void(types.int64, arguments), emit


@operation
def address_of(_: object, array: NumbaType, index: NumbaType) -> Definition:
    """Return a `pointer` to an element of a C-ordered array, indexed as if the array were flat."""
    signature = types.CPointer(array.dtype)(array, types.intp)
    return signature, lambda code, array, index: code.pointers(array, index)[0]


def _compile_once(function: Loop, argument_types: tuple, *, for_c: bool) -> Callable[[], Any]:
    """Return a function that returns the compiled code, and compiles it the first time."""
    signature = types.void(
        *(getattr(types, t) if isinstance(t, str) else t for t in argument_types)
    )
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
    tag = _shared_digest().copy()
    with suppress(OSError):  # A loop that is typed at a prompt has no file, and is not cached.
        tag.update(Path(source_file).read_bytes())
    return tag.hexdigest()


@functools.cache
def _shared_digest() -> xxhash.xxh32:
    digest = xxhash.xxh32(f"{VERSIONS} {platform.machine()} {cpu_features()} {LANES}".encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest
