"""Kernel machines on data too large for memory.

The names that `__init__.pyi` lists are the public interface. Every submodule is private.
"""

import ast
import importlib
import pkgutil
import sys

from qrff_dask.compat.pickles import FormerModules as _FormerModules
from qrff_dask.engine import events as _events

__version__ = "0.2.0"

# Each is imported at first use, so that `qrff --help` need not wait for Dask, numba and the rest.
_HOMES = {
    alias.name: statement.module
    for statement in ast.parse(pkgutil.get_data(__name__, "__init__.pyi")).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


def _show(event: _events.Progress) -> None:
    from qrff_dask.display.progress import show

    show(event)


# The layers that emit events lie below the displays and cannot import them.
_events.global_listeners.append(_show)

# It goes first, because an upgraded checkout may keep the former folders for their caches.
sys.meta_path.insert(0, _FormerModules())
