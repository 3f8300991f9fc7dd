"""Kernel machines on data too large for memory.

The names in `__all__` are the public interface. Every submodule is private.
"""

import importlib
from typing import Any

from qrff_dask.engine import events as _events

__version__ = "0.2.0"

# Imported at first use, so that `qrff --help` need not wait for Dask, numba and scikit-learn.
_HOMES = {
    "QrffError": "errors",
    "InputError": "errors",
    "StoreError": "errors",
    "Beta": "coding.quantizers.beta",
    "SigmaDelta": "coding.quantizers.sigma_delta",
    "Stochastic": "coding.quantizers.stochastic",
    "Nearest": "coding.quantizers.nearest",
    "LloydMax": "coding.quantizers.lloyd_max",
    "Phase": "coding.quantizers.phase",
    "Unquantized": "coding.quantizers.unquantized",
    "read": "readers.table",
    "QuantizedRFF": "encoders.quantized",
    "CodeStore": "store.handle",
    "open_codes": "store.handle",
    "write_codes": "store.create",
    "plan": "planning",
    "load_model": "store.models",
    "KernelSGDClassifier": "learn.sgd.estimators",
    "KernelSGDRegressor": "learn.sgd.estimators",
    "KernelRidge": "learn.ridge",
    "KernelRidgeClassifier": "learn.ridge",
    "KernelPCA": "learn.pca",
    "Incremental": "learn.incremental",
    "gram": "stats.gram",
    "gram_product": "stats.gram",
    "feature_gram": "stats.gram",
    "mmd": "stats.two_sample",
    "mmd_test": "stats.two_sample",
    "Reference": "stats.reference",
    "diagnose": "stats.diagnostics",
    "tune": "tuning.search",
    "progress": "display.choice",
    "watch": "display.watching",
    "plot": "display.plots",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


def _show(event: _events.Progress) -> None:
    importlib.import_module(f"{__name__}.display.choice").show(event)


# The layers that emit events lie below the displays and cannot import them.
_events.standing_listeners.append(_show)
