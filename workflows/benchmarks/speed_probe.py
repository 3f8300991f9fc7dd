"""The timed calls of the speed benchmark, in a process that may hold any release.

Each line of its input names a case and its arguments, in JSON. A case prepares and returns a call,
whose seconds and any accuracy are printed. Only the public interface of release 1 is used.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import qrff_dask as qd
from workflows.benchmarks import reading, scale
from workflows.benchmarks.common import timed, workers

Call = Callable[[], object]

COLUMNS, FEW_COLUMNS = 64, 16
EPOCHS = 6
SINGLE_CALLS = 1000
FILE_ROWS = 200
WRITTEN = "written"  # Removed before every call.

CASES: dict[str, Callable[..., Call]] = {}
_open = ExitStack()


def case(prepare: Callable[..., Call]) -> Callable[..., Call]:
    CASES[prepare.__name__] = cache(prepare)
    return prepare


def problem(n: int, d: int, classes: int, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Classes of three overlapping Gaussian clusters each."""
    centers = np.random.default_rng(0).normal(size=(3 * classes, d)) * 3 / d**0.5
    rng = np.random.default_rng(seed)
    clusters = rng.integers(len(centers), size=n)
    return (centers[clusters] + rng.normal(size=(n, d))).astype(np.float32), clusters % classes


@cache
def _store(n: int, classes: int) -> qd.CodeStore:
    X, y = problem(n, COLUMNS, classes)
    return qd.write_codes(X, f"codes-{n}-{classes}", y=y)


def _sgd(epochs: int = EPOCHS) -> qd.KernelSGDClassifier:
    return qd.KernelSGDClassifier(max_epochs=epochs, tol=None)


def _python(*arguments: str, **environment: str) -> None:
    command = [sys.executable, "-P", *arguments]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)


@case
def sgd(n: int, classes: int) -> Call:
    return partial(_sgd().fit, _store(n, classes))


@case
def predict(n: int, d: int, classes: int, singly: bool) -> Call:
    X, y = problem(n, d, classes)
    model = _sgd().fit(X[:2000], y[:2000])
    parts = np.split(X[:SINGLE_CALLS], SINGLE_CALLS) if singly else [X]
    return lambda: [model.predict(part) for part in parts]


@case
def qrff(line: str) -> Call:
    X, y = problem(FILE_ROWS, FEW_COLUMNS, 2)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv("rows.csv", index=False)
    if not Path("model").exists():
        _sgd(1).fit(qd.write_codes(qd.read("rows.csv", target="y"), "codes")).save("model")
    return partial(_python, "-m", "qrff_dask", *line.split())


@case
def encoder(n: int, d: int, method: str) -> Call:
    X = problem(n, d, 2)[0]
    fitted = qd.QuantizedRFF().fit(X[:1000])
    if method == "write_codes":
        return partial(qd.write_codes, X, WRITTEN, encoder=fitted)
    return partial(getattr(fitted, method), X)


@case
def ridge(n: int) -> Call:
    return partial(qd.KernelRidge().fit, _store(n, 2))


@case
def mmd(n: int, stored: bool) -> Call:
    rows = _store(n, 2) if stored else problem(n, 10, 2)[0]
    return partial(qd.mmd_test, rows[: n // 2], rows[n // 2 :])


@case
def csv(size: float, loading: bool) -> Call:
    if not (path := Path(f"{size}.csv")).exists():
        reading.write_csv(path, size, 32)
    scan = partial(qd.read, path, target="label")
    table = scan()
    return partial(reading.load, table.X, table.y) if loading else scan


@case
def graph(n: int) -> Call:
    X = scale.generated(n, COLUMNS, 65_536)
    return partial(qd.QuantizedRFF().fit(X[:1000]).encode, X)


@case
def first_use(code: str) -> Call:
    """In a new process that finds no compiled code."""
    start = "import numpy, qrff_dask as qd; X = numpy.random.default_rng(0).normal(size=(6000, 64))"
    return lambda: _python("-c", f"{start}; {code}", NUMBA_CACHE_DIR=tempfile.mkdtemp(dir="."))


@cache
def _job(gigabytes: float) -> dict[str, Call]:
    """The cluster stays, so these cases come last."""
    _open.enter_context(workers(2, "1GiB"))
    fixed = qd.QuantizedRFF(scale.COMPONENTS)
    for warming in scale.steps(scale.WARMING_GIGABYTES, fixed, "warming").values():
        warming()
    return scale.steps(gigabytes, fixed, "large")


@case
def cluster(gigabytes: float, step: str) -> Call:
    return _job(gigabytes)[step]


def serve() -> None:
    print(json.dumps(qd.__file__), flush=True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        call, accuracy = CASES[name](*arguments), None
        shutil.rmtree(WRITTEN, ignore_errors=True)
        seconds, result = timed(call)
        if name == "sgd":
            accuracy = result.score(*problem(20_000, COLUMNS, len(result.classes_), 2))
        print(json.dumps([seconds, accuracy]), flush=True)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"), qd.progress(False), _open:
        serve()
