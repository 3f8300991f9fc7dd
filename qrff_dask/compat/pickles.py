"""Lets pickles of release 2 load, although the modules that they name have moved.

A pickle names each class by its module's path. For a path that no longer exists, an import hook
supplies a stand-in module, which looks the class up where it is now.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each package of release 2 that held an estimator, a part of one or a result, with those of its
# modules that are gone. Open stores, tables and lazy arrays are pickled only to reach a worker.
_FORMER_MODULES = {
    "": "coding feature_map learn planning tuning",
    "coding.": "quantizers",
    "coding.quantizers.": "beta lloyd_max nearest phase sigma_delta stochastic unquantized",
    "learn.": "held_out incremental pca ridge sgd",
    "learn.sgd.": "estimators pilot preconditioner",
    "stats.": "bins",
    "stats.columns.": "findings numbers",
    "tuning.": "search",
}
_FORMER_PATHS = {
    f"qrff_dask.{package}{module}"
    for package, modules in _FORMER_MODULES.items()
    for module in modules.split()
}

# The present homes of the private classes. Public ones are found in `qrff_dask` itself.
_PRIVATE_CLASSES = {
    "Binned": "stats.binning.BinSums",
    "Covariance": "solvers.preconditioner.Covariance",
    "FeatureMap": "maps.feature_map.FeatureMap",
    "Finding": "stats.columns.testing.ColumnResult",
    "HeldOutScore": "data.validation.ValidationScore",
    "Pilot": "solvers.preconditioner.SampleStatistics",
    "Plan": "store.write.planning.Plan",
    "Quantiles": "stats.columns.features.Quantiles",
    "Tuning": "estimators.tuning.Tuning",
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        package = sys.modules["qrff_dask"]
        if name in package.__all__:
            return getattr(package, name)
        if name not in _PRIVATE_CLASSES:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, attribute = _PRIVATE_CLASSES[name].rpartition(".")
        return getattr(importlib.import_module(f"qrff_dask.{module}"), attribute)


class FormerModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name not in _FORMER_PATHS:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _FormerModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """A stand-in has no code to run."""
