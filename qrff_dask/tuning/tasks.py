"""From targets to a task, and from a task and a solver to an estimator."""

from typing import Any, TypeAlias

from qrff_dask.engine.rows import Rows
from qrff_dask.errors import InputError
from qrff_dask.labels import label_totals
from qrff_dask.learn.ridge import KernelRidge, KernelRidgeClassifier
from qrff_dask.learn.sgd.estimators import KernelSGDClassifier, KernelSGDRegressor
from qrff_dask.tables.targets import are_classes

Model: TypeAlias = Any
"""One of the four estimators below. Which parameters it has depends on the task and the solver."""

TASKS = ("classify", "regress")
SOLVERS = ("sgd", "ridge")

_MODELS: dict[tuple[str, str], type] = {
    ("classify", "sgd"): KernelSGDClassifier,
    ("classify", "ridge"): KernelRidgeClassifier,
    ("regress", "sgd"): KernelSGDRegressor,
    ("regress", "ridge"): KernelRidge,
}


def infer_task(y: Rows) -> str:
    """By the rule that holds for files: text, or a few whole numbers, are classes."""
    if y.tail not in ((), (1,)):
        return "regress"
    try:
        labels = list(label_totals(y).index)
    except InputError:  # Too many distinct values for classes. Training reports any other fault.
        return "regress"
    if isinstance(labels[0], str):
        return "classify"
    whole = all(label == int(label) for label in labels)
    return "classify" if whole and are_classes(labels, len(y)) else "regress"


def new_model(task: str, solver: str, **settings: object) -> Model:
    return _MODELS[task, solver](**settings)
