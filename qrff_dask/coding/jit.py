"""The one place for numba's settings."""

import functools
import platform
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite.binding
import locket
import numba
import xxhash

# Serial loops that release the GIL: numba's own threads can abort under Dask's. Fused
# multiply-add is the only liberty taken with floating point. The loops allocate nothing, so they
# need no reference counts.
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract"},
    "error_model": "numpy",
    "_nrt": False,
}
_COMPILING = threading.Lock()
_WAIT_SECONDS = 10
_njit: Any = numba.njit  # Its types leave out some of these options.


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a helper that compiled loops call."""
    return _njit(forceinline=True, no_cpython_wrapper=True, **_SETTINGS)(function)


def read_only(dtype: str, ndim: int = 1) -> Any:
    """The type of a C-ordered array that a loop only reads. Writable arrays match it too."""
    return numba.types.Array(getattr(numba, dtype), ndim, "C", readonly=True)


def writable(dtype: str, ndim: int = 1) -> Any:
    """The type of a C-ordered array that a loop fills."""
    return numba.types.Array(getattr(numba, dtype), ndim, "C")


def loop(*argument_types: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile a function for one signature, at its first call.

    Scalars are named by strings such as "int64". The result pickles by name.
    """
    signature = numba.void(
        *(getattr(numba, t) if isinstance(t, str) else t for t in argument_types)
    )

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        compiled: list[Callable[..., None]] = []

        @functools.wraps(function)
        def call(*arguments: Any) -> None:
            if not compiled:
                with _COMPILING:
                    if not compiled:
                        compiled.append(_compile(function, signature))
            compiled[0](*arguments)

        return call

    return decorate


def _compile(function: Callable[..., None], signature: Any) -> Callable[..., None]:
    # numba names its cache files after the function. With a name for each processor and each
    # state of the source, an index has one entry, so workers that share a folder cannot mix them.
    function.__qualname__ = f"{function.__name__}_{_build_tag()}"
    try:
        dispatcher = _njit(cache=True, **_SETTINGS)(function)
        with _turn(Path(dispatcher.stats.cache_path), function.__qualname__):
            return _njit(signature, cache=True, **_SETTINGS)(function)
    except (RuntimeError, OSError):  # Nowhere to keep the cache: the code is the same without it.
        return _njit(signature, **_SETTINGS)(function)


@contextmanager
def _turn(cache: Path, name: str) -> Iterator[None]:
    """Of workers that start together one compiles, and the others wait and then load its code."""
    with ExitStack() as stack:
        if not any(cache.glob(f"*{name}*.nbc")):
            with suppress(locket.LockError, OSError):  # Without a turn, work is only repeated.
                stack.enter_context(
                    locket.lock_file(cache / "compiling.lock", timeout=_WAIT_SECONDS)
                )
        yield


@functools.cache
def _build_tag() -> str:
    processor = platform.machine() + llvmlite.binding.get_host_cpu_features().flatten()
    tag = xxhash.xxh32(processor.encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        tag.update(source.read_bytes())
    return tag.hexdigest()
