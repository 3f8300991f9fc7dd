"""The MMD test: its level, its speed and power against goodpoints, and stores of a million rows."""

import argparse
import multiprocessing
import tempfile
from collections.abc import Callable
from functools import partial

import dask.array
import numpy as np

import qrff_dask as qd
from workflows.benchmarks.common import (
    fastest,
    one_thread,
    peak_memory,
    print_table,
    run_parts,
    timed,
)

LEVEL = 0.05


def _sorted(X: np.ndarray) -> np.ndarray:
    return X[np.argsort(X[:, 0])]


def _null_cases(
    rng: np.random.Generator,
) -> dict[str, tuple[list[np.ndarray], tuple[float, ...] | None]]:
    def normal(*sizes: int) -> list[np.ndarray]:
        return [rng.normal(size=(n, 3)) for n in sizes]

    few = rng.normal(size=(10, 3))
    return {
        "200 against 200, row by row": (normal(200, 200), None),
        "2,000 against 2,000, in bins": (normal(2000, 2000), None),
        "50 against 5,000": (normal(50, 5000), None),
        "sorted rows, 2,000 a side": ([_sorted(X) for X in normal(2000, 2000)], None),
        "copies of 10 rows, 2,000 a side": ([rng.choice(few, 2000) for _ in "ab"], None),
        "five bandwidths, 1,000 a side": (normal(1000, 1000), (0.25, 0.5, 1, 2, 4)),
    }


def level(options: argparse.Namespace) -> None:
    rejections: dict[str, list[bool]] = {}
    with one_thread():
        for seed in range(options.trials):
            encoder = qd.QuantizedRFF(64, quantizer=qd.Phase(), random_state=seed)
            for name, (samples, factors) in _null_cases(np.random.default_rng(seed)).items():
                found = qd.mmd_test(
                    *samples,
                    encoder=encoder,
                    bandwidths=factors,
                    n_permutations=199,
                    random_state=seed,
                )
                rejections.setdefault(name, []).append(found.pvalue <= LEVEL)
    error = 2 * (LEVEL * (1 - LEVEL) / options.trials) ** 0.5
    print_table(
        f"Rejections in {options.trials:,} null trials; chance gives {LEVEL} ± {error:.3f}",
        ["case", "rate"],
        ([name, f"{np.mean(found):.3f}"] for name, found in rejections.items()),
    )


def _tests(d: int) -> dict[str, Callable[..., bool]]:
    """All with the kernel exp(−‖u‖²/2d), which is the median heuristic's for these rows."""
    from goodpoints.ctt import ctt

    def ours(p: int, a: np.ndarray, b: np.ndarray, seed: int) -> bool:
        encoder = qd.QuantizedRFF(p, quantizer=qd.Phase(), gamma=1 / (2 * d), random_state=seed)
        return qd.mmd_test(a, b, encoder=encoder, random_state=seed).pvalue <= LEVEL

    def theirs(a: np.ndarray, b: np.ndarray, seed: int) -> bool:
        found = ctt(a, b, g=2, lam=np.sqrt(2 * d), alpha=LEVEL, null_seed=seed, statistic_seed=seed)
        return bool(found.rejects)

    widths = {f"`mmd_test`, {p:,} `Phase` components": partial(ours, p) for p in (512, 1024)}
    return {"goodpoints' `ctt`, g=2": theirs} | widths


def power(options: argparse.Namespace) -> None:
    tests, trials = _tests(10), options.trials // 5
    outcomes: dict[str, list] = {name: [] for name in tests}
    with one_thread():
        for seed in range(trials):
            a, b = np.random.default_rng(seed).normal(size=(2, 16_384, 10))
            b[:, 0] += 0.04
            for name, test in tests.items():
                outcomes[name].append(timed(partial(test, a, b, seed)))
    rows, first = [], None
    for name, found in outcomes.items():
        times, rejected = np.transpose(found)
        first, seconds = first or np.median(times), np.median(times)
        rows.append([name, f"{seconds:.3f}", f"{first / seconds:.1f}×", f"{rejected.mean():.2f}"])
    title = f"16,384 raw rows a side, d=10, one mean shifted by 0.04; {trials} trials, one thread"
    print_table(title, ["test", "median seconds", "speed", "power"], rows)


def _decode(stores: list[qd.CodeStore]) -> None:
    for store in stores:
        store.features().map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1)).compute()


def _measure_stores(paths: list[str]) -> list[str]:
    stores = [qd.open_codes(path) for path in paths]
    qd.mmd_test(*stores)
    memory = peak_memory()
    calls = {"test": partial(qd.mmd_test, *stores), "decode": partial(_decode, stores)}
    test, decode = fastest(calls, 3).values()
    return [f"{test:.2f}", f"{decode:.2f}", f"{test / decode:.2f}", f"{memory / 1e6:.0f}"]


def stores(options: argparse.Namespace) -> None:
    X = dask.array.random.default_rng(0).normal(size=(2, 10**6, 10), chunks=(1, 2**16, 10))
    with tempfile.TemporaryDirectory() as folder:
        encoder = qd.QuantizedRFF()
        paths = [qd.write_codes(X[i], f"{folder}/{i}", encoder=encoder).path for i in (0, 1)]
        # In a new process, whose peak memory is then the test's own.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            row = pool.apply(_measure_stores, [paths])
    header = ["test, s", "decoding, s", "ratio", "peak memory, MB"]
    print_table("Two stores of a million rows, 999 permutations, all cores", header, [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="a fifth as many for power")
    run_parts(parser, [level, power, stores])
