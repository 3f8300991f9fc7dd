"""The timed calls of the speed benchmark, in a process that may hold any release.

It reads the name of a call from each line of its input, and prints that call's seconds and any
accuracy. Only the public interface of release 1 is used.
"""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import dask
import numpy as np
import pandas as pd

import qrff_dask as qd

COLUMNS, FEW_COLUMNS = 64, 16
EPOCHS = 6
SINGLE_CALLS = 1000
FILE_ROWS = 200


def problem(n: int, d: int, classes: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Classes of three overlapping Gaussian clusters each."""
    centers = np.random.default_rng(0).normal(size=(3 * classes, d)) * 3 / d**0.5
    rng = np.random.default_rng(seed)
    clusters = rng.integers(len(centers), size=n)
    return (centers[clusters] + rng.normal(size=(n, d))).astype(np.float32), clusters % classes


def sgd() -> qd.KernelSGDClassifier:
    return qd.KernelSGDClassifier(max_epochs=EPOCHS, tol=None)


def one_by_one(model: qd.KernelSGDClassifier, X: np.ndarray) -> None:
    for i in range(SINGLE_CALLS):
        model.predict(X[i % len(X)][None])


def qrff(line: str) -> None:
    command = [sys.executable, "-m", "qrff_dask", *line.split()]
    subprocess.run(command, check=True, capture_output=True)


def calls(n: int) -> dict[str, Callable[[], object]]:
    found: dict[str, Callable[[], object]] = {}
    for classes in (2, 10):
        X, y = problem(n, COLUMNS, classes, 1)
        store = qd.write_codes(X, f"codes-{classes}", y=y)
        found[f"sgd {classes}"] = partial(sgd().fit, store)
    for d, classes in ((COLUMNS, 2), (COLUMNS, 10), (FEW_COLUMNS, 2)):
        X, y = problem(n // 2, d, classes, 1)
        model = sgd().fit(X[:2000], y[:2000])
        found[f"many {d} {classes}"] = partial(model.predict, X)
        found[f"one {d} {classes}"] = partial(one_by_one, model, X)

    pd.DataFrame(X[:FILE_ROWS]).add_prefix("x").assign(y=y[:FILE_ROWS]).to_csv(
        "rows.csv", index=False
    )
    qd.KernelSGDClassifier(max_epochs=1).fit(qd.read("rows.csv", target="y")).save("model")
    for line in ("info codes-2", "info model", "predict model rows.csv -o out.csv"):
        found[line] = partial(qrff, line)

    X = problem(2 * n, COLUMNS, 2, 1)[0]
    encoder = qd.QuantizedRFF().fit(X[:1000])
    found["encode"] = partial(encoder.encode, X)
    found["write"] = partial(qd.write_codes, X, "written", encoder=encoder)
    return found


def serve(n: int) -> None:
    found = calls(n)
    print(json.dumps(qd.__file__), flush=True)
    for line in sys.stdin:
        shutil.rmtree("written", ignore_errors=True)
        start = time.perf_counter()
        result = found[line.strip()]()
        seconds, accuracy = time.perf_counter() - start, None
        if isinstance(result, qd.KernelSGDClassifier):
            accuracy = result.score(*problem(n // 4, COLUMNS, len(result.classes_), 2))
        print(json.dumps([seconds, accuracy]), flush=True)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"), qd.progress(False):
        serve(int(sys.argv[1]))
