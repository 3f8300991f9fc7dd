"""Encode, SGD, ridge and MMD on two workers of 1 GiB, at two sizes; and the largest graphs."""

import argparse
import multiprocessing
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import dask.array
import numpy as np
from sklearn.base import clone

import qrff_dask as qd
from workflows.benchmarks.common import peak_memory, print_table, run_parts, timed, workers

COLUMNS = 256
COMPONENTS = 1024
STEPS = "encode", "SGD, 3 epochs", "MMD", "ridge"
WARMING_GIGABYTES = 0.02


def generated(rows: int, columns: int, height: int, seed: int = 0) -> dask.array.Array:
    rng = dask.array.random.default_rng(seed)
    return rng.random((rows, columns), np.float32, chunks=(height, columns))


def _spilled(dask_worker: Any) -> float:
    return sum(v for k, v in dask_worker.digests_total.items() if "disk-write" in str(k))


def _rows(gigabytes: float) -> dask.array.Array:
    return generated(int(gigabytes * 1e9 / (4 * COLUMNS)), COLUMNS, 16_384)


def steps(gigabytes: float, encoder: Any, path: str) -> dict[str, Callable[[], object]]:
    """By the names in `STEPS`. The first writes the store that the others read."""
    X, store = _rows(gigabytes), partial(qd.open_codes, path)
    y, half = X[:, 0] + X[:, 1] > 1, len(X) // 2
    calls = (
        lambda: qd.write_codes(X, path, encoder=clone(encoder), y=y, overwrite=True),
        lambda: qd.KernelSGDClassifier(max_epochs=3, tol=None).fit(store()),
        lambda: qd.mmd_test(store()[:half], store()[half:]),
        lambda: qd.KernelRidgeClassifier().fit(store()),
    )
    return dict(zip(STEPS, calls, strict=True))


def _job(gigabytes: float, learn: bool) -> dict[str, float]:
    encoder = qd.LearnedRFF(COMPONENTS) if learn else qd.QuantizedRFF(COMPONENTS)
    with tempfile.TemporaryDirectory() as folder, workers(2, "1GiB") as client:
        before, plan = set(client.nthreads()), qd.plan(_rows(gigabytes), encoder=encoder)
        for name in STEPS[:-1]:  # Compiling is not part of the times.
            steps(WARMING_GIGABYTES, encoder, f"{folder}/warming")[name]()
        found = {"rows": len(_rows(gigabytes))}
        for name, step in steps(gigabytes, encoder, f"{folder}/codes").items():
            peak = max(client.run(peak_memory).values())  # In the end, that before the last.
            found[f"{name}, s"] = timed(step)[0]
        return found | {
            "all, s": sum(value for name, value in found.items() if name.endswith(", s")),
            "worker's peak before ridge, MB": peak / 1e6,
            "planned, MB": plan.worker_memory_bytes / 1e6,
            "worker's peak with ridge, MB": max(client.run(peak_memory).values()) / 1e6,
            "planned with ridge, MB": plan.ridge_memory_bytes / 1e6,
            "client's and scheduler's peak, MB": peak_memory() / 1e6,
            "spilled": sum(client.run(_spilled).values()),
            "restarts": len(before - set(client.nthreads())),
        }


def memory(options: Any) -> None:
    sizes = options.gigabytes / 10, options.gigabytes
    # Each in a new process, so that the client's peak is its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        small, large = pool.map(_job, sizes, [options.learn] * 2)
    print_table(
        f"{COLUMNS} columns of float32 to {COMPONENTS:,} components, on two workers of 1 GiB",
        ["input", *(f"{size:g} GB" for size in sizes), "ratio"],
        (
            [name, *(f"{v:,.1f}".removesuffix(".0") for v in (a, b)), f"{b / a:.2f}" if a else ""]
            for (name, a), b in zip(small.items(), large.values(), strict=True)
        ),
    )


class _Started(Exception):
    pass


def _stop_at_first_rows(event: Any) -> None:
    if event.stage == "encode" and event.done:
        raise _Started


def graphs(options: Any) -> None:
    X = generated(10**9, 64, 65_536)
    encoder = qd.QuantizedRFF().fit(X[:1000])
    lazy = timed(lambda: encoder.encode(X))[0]
    print(f"\nThe graph that encodes a billion rows of 64 columns is built in {lazy:.1f} s.")
    with tempfile.TemporaryDirectory() as folder:

        def start() -> None:
            with suppress(_Started), qd.progress(_stop_at_first_rows):
                qd.write_codes(X, f"{folder}/billion", encoder=encoder)

        print(f"`write_codes` has written their first shard after {timed(start)[0]:.1f} s.")
        with workers(2), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            X, dense = generated(8192, 784, 1024), qd.QuantizedRFF(8192, projection="gaussian")
            store = qd.write_codes(X, f"{folder}/dense", encoder=dense, y=X[:, 0] > 0.5)
            qd.KernelSGDClassifier(max_epochs=2).fit(store).predict(X).compute()
    count = sum("large graph" in str(warning.message) for warning in caught)
    print(f"Large-graph warnings at d=784, m=16,384 with a dense projection: {count}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=10.0, help="of the larger input")
    parser.add_argument("--learn", action="store_true", help="with LearnedRFF")
    run_parts(parser, [memory, graphs])
