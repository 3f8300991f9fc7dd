"""The one place for numba's settings."""

import functools
import os
import pickle
import platform
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import filterfalse
from pathlib import Path
from typing import Any, TypeAlias

import llvmlite.binding
import locket
import numba
import numpy as np
import xxhash

from qrff_dask.native.processor import LANES

NumbaType: TypeAlias = numba.types.Type

# Serial loops that release the GIL: numba's own threads can abort under Dask's. Fused
# multiply-add is the only liberty taken with floating point. The loops allocate nothing, so they
# need no reference counts, and nothing calls them from C, which spares compiling each once more.
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_COMPILING = threading.RLock()
_WAIT_SECONDS = 10
_njit: Any = numba.njit  # Its types leave out some of these options.

ZERO = np.int64(0)
"""For a helper's argument. Each plain constant has the helper compiled once more, for its value."""

if hasattr(os, "register_at_fork"):
    # A fork waits for a compilation in another thread, whose locks would stay held in the child.
    os.register_at_fork(
        before=_COMPILING.acquire,
        after_in_parent=_COMPILING.release,
        after_in_child=_COMPILING.release,
    )


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper that compiled loops call."""
    return _njit(forceinline=True, no_cpython_wrapper=True, **_SETTINGS)(function)


def read_only(dtype: str, ndim: int = 1) -> NumbaType:
    """The type of a C-ordered array that a loop only reads. Writable arrays match it too."""
    return numba.types.Array(getattr(numba, dtype), ndim, "C", readonly=True)


def writable(dtype: str, ndim: int = 1) -> NumbaType:
    """The type of a C-ordered array that a loop fills."""
    return numba.types.Array(getattr(numba, dtype), ndim, "C")


def loop(*argument_types: NumbaType | str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile a function for one signature, at its first call.

    Scalars are named by strings such as "int64". The result pickles by name.
    """
    signature = _signature(argument_types)

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        compiled = _on_first_use(function, functools.partial(_njit, signature))

        @functools.wraps(function)
        def call(*arguments: Any) -> None:
            compiled()(*arguments)

        return call

    return decorate


def pointer(dtype: str) -> NumbaType:
    """The type of a bare address, which compiled code indexes like an array of unknown length."""
    return numba.types.CPointer(getattr(numba, dtype))


def callback(
    *argument_types: NumbaType | str,
) -> Callable[[Callable[..., None]], Callable[[], int]]:
    """Compile a function that loops call through `registers.call_address`.

    The result gives the address of the machine code in this process. A loop that takes such an
    address is compiled once, whichever functions it is later given.
    """
    signature = _signature(argument_types)

    def compiler(*, cache: bool, no_cfunc_wrapper: bool, **settings: Any) -> Any:
        return numba.cfunc(signature, cache=cache, **settings)

    def decorate(function: Callable[..., None]) -> Callable[[], int]:
        compiled = _on_first_use(function, compiler)
        return lambda: compiled().address

    return decorate


def _signature(argument_types: tuple[NumbaType | str, ...]) -> numba.core.typing.Signature:
    return numba.void(*(getattr(numba, t) if isinstance(t, str) else t for t in argument_types))


def _on_first_use(function: Callable[..., None], compiler: Callable[..., Any]) -> Callable[[], Any]:
    compiled: list[Any] = []

    def get() -> Any:
        if not compiled:
            with _COMPILING:
                if not compiled:
                    compiled.append(_compile(function, compiler))
        return compiled[0]

    return get


def _compile(function: Callable[..., None], compiler: Callable[..., Any]) -> Any:
    # numba names its cache files after the function. With a name for each processor and each
    # state of the source, an index has one entry, so workers that share a folder cannot mix them.
    name = f"{function.__qualname__}_{_build_tag(function.__code__.co_filename)}"
    function.__qualname__ = name = name.replace("<locals>.", "")
    try:
        folder = Path(_njit(cache=True, **_SETTINGS)(function).stats.cache_path)
        with _sound_cache(folder, name):
            return compiler(cache=True, **_SETTINGS)(function)
    except (RuntimeError, OSError, pickle.UnpicklingError, EOFError):
        # Nowhere to keep the cache, or it cannot be mended: the code is the same without it.
        return compiler(cache=False, **_SETTINGS)(function)


@contextmanager
def _sound_cache(folder: Path, name: str) -> Iterator[None]:
    """Inside, a loop's cache files are as they were written, or gone.

    numba checks nothing, and damaged machine code can end the process. So each file gets a
    checksum. Of workers that start together one compiles, and the others wait and load its code.
    """

    def files() -> list[Path]:
        return list(folder.glob(f"*{name}*.nb[ci]"))

    with ExitStack() as stack:
        if not files() or not all(map(_is_sound, files())):
            with suppress(locket.LockError, OSError):  # Without the lock, work is only repeated.
                lock = locket.lock_file(folder / "compiling.lock", timeout=_WAIT_SECONDS)
                stack.enter_context(lock)
            for file in filterfalse(_is_sound, files()):
                file.unlink(missing_ok=True)
        yield
        for file in filterfalse(_is_sound, files()):
            with suppress(OSError):
                Path(f"{file}.sum").write_bytes(xxhash.xxh64_digest(file.read_bytes()))


def _is_sound(file: Path) -> bool:
    try:
        return Path(f"{file}.sum").read_bytes() == xxhash.xxh64_digest(file.read_bytes())
    except OSError:
        return False


@functools.cache
def _build_tag(source: str) -> str:
    """Of the processor, of the loop's own file, and of all that it may call."""
    tag = _shared_tag().copy()
    with suppress(OSError):  # A loop typed into a session has no file, and is not cached.
        tag.update(Path(source).read_bytes())
    return tag.hexdigest()


@functools.cache
def _shared_tag() -> xxhash.xxh32:
    processor = f"{platform.machine()} {llvmlite.binding.get_host_cpu_features().flatten()} {LANES}"
    tag = xxhash.xxh32(processor.encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        tag.update(source.read_bytes())
    return tag
