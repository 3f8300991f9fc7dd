"""Keeping BLAS to one thread while Dask's threads fill the cores."""

import functools
import os
import sys
import threading

import numpy  # noqa: F401  (its BLAS must be loaded to be found)
import threadpoolctl


@functools.cache
def _libraries(with_scipy: bool) -> list[threadpoolctl.LibController]:
    """SciPy brings a BLAS of its own, so they are looked for again once that is loaded."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


class _Limit:
    """The limit is process-wide, so the first to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._users = 0
        self._limited: list[threadpoolctl.LibController] = []
        self._before: list[tuple[threadpoolctl.LibController, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            libraries = _libraries("scipy.linalg._fblas" in sys.modules)
            if not self._users or libraries is not self._limited:
                self._limited = libraries
                for library in libraries:
                    if (count := library.get_num_threads()) != 1:
                        self._before.append((library, count))
                        library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._users -= 1
            if not self._users:
                for library, count in self._before:
                    library.set_num_threads(count)
                self._before.clear()


_limit = _Limit()

if hasattr(os, "register_at_fork"):
    # If another thread held the lock at a fork, nothing would release it in the child.
    os.register_at_fork(
        before=_limit.lock.acquire,
        after_in_parent=_limit.lock.release,
        after_in_child=_limit.lock.release,
    )


def one_blas_thread() -> _Limit:
    """A context that may overlap with others, in any thread."""
    return _limit
