"""From a task and a solver to an estimator."""

from typing import Any, TypeAlias

from qrff_dask.estimators.ridge import KernelRidge, KernelRidgeClassifier
from qrff_dask.estimators.sgd import KernelSGDClassifier, KernelSGDRegressor

Model: TypeAlias = Any
"""One of the four estimators below. Which parameters it has depends on the task and the solver."""

SOLVERS = ("sgd", "ridge")

_MODELS: dict[tuple[str, str], type] = {
    ("classify", "sgd"): KernelSGDClassifier,
    ("classify", "ridge"): KernelRidgeClassifier,
    ("regress", "sgd"): KernelSGDRegressor,
    ("regress", "ridge"): KernelRidge,
}


def new_model(task: str, solver: str, **settings: object) -> Model:
    return _MODELS[task, solver](**settings)
