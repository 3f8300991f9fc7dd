"""Keeping BLAS to one thread while Dask's threads fill the cores."""

import functools
import os
import threading

import threadpoolctl


@functools.cache
def _libraries() -> list[threadpoolctl.LibController]:
    import scipy.linalg  # noqa: F401  (loaded first, so that its BLAS is found beside NumPy's)

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


class _Limit:
    """The limit is process-wide, so the first to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._users = 0
        self._before: list[tuple[threadpoolctl.LibController, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if not self._users:
                counts = ((library, library.get_num_threads()) for library in _libraries())
                self._before = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._users -= 1
            if not self._users:
                for library, count in self._before:
                    library.set_num_threads(count)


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
