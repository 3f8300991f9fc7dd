"""The test by column: its level, its power and speed against SciPy's KS test, and its memory."""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable
from functools import partial

import dask.array
import numpy as np
import pandas as pd
import scipy.stats

import qrff_dask as qd
from workflows.benchmarks.common import one_thread, peak_memory, print_table, run_parts, timed

LEVEL = 0.05
COLUMNS = 50

Sample = np.ndarray | pd.DataFrame


def _awkward(rng: np.random.Generator, n: int) -> np.ndarray:
    """Ties, a constant, a rare flag, a heavy tail and missing cells."""
    return np.column_stack(
        [
            rng.normal(size=n),
            rng.poisson(1.5, n),
            np.full(n, 7.0),
            rng.random(n) < 0.003,
            (rng.random(n) < 0.1) * rng.lognormal(0, 2, n),
            np.where(rng.random(n) < 0.05, np.nan, rng.random(n)),
        ]
    )


def _worded(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Of 100 towns, many occur once or in one sample only."""
    shares = np.arange(1, 101) ** -1.5
    towns = rng.choice([f"town {i}" for i in range(100)], n, p=shares / shares.sum())
    return pd.DataFrame(
        {"x": rng.normal(size=n), "town": towns, "paid": rng.choice(["yes", "no", None], n)}
    )


def _normal(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.normal(size=(n, 10))


NULL_CASES: dict[str, tuple[Callable[[np.random.Generator, int], Sample], int, int, bool]] = {
    "10 normal columns, 600 a side": (_normal, 600, 600, False),
    "ties, a constant, a rare flag, missing cells; 100 a side": (_awkward, 100, 100, False),
    "the same, 50 against 3,000": (_awkward, 50, 3000, False),
    "the same, a reference of 2,000 against 200": (_awkward, 2000, 200, True),
    "rare categories, 900 against 300": (_worded, 900, 300, False),
    "the same, from a reference": (_worded, 900, 300, True),
}


def _null_trial(case: str, seed: int, shift: float = 0) -> tuple[bool, bool]:
    """Whether it rejects, and whether it names an unchanged column. `shift` moves the first."""
    (draw, n_a, n_b, summarized), rng = NULL_CASES[case], np.random.default_rng(seed)
    a, b = draw(rng, n_a), draw(rng, n_b)
    if shift:
        b[:, 0] += shift
    encoder = qd.QuantizedRFF(32, quantizer=qd.Phase(), gamma=0.1, random_state=seed)
    options = {"by_column": True, "n_permutations": 199, "random_state": seed}
    if summarized:
        found = qd.mmd_test(qd.Reference(a, encoder=encoder, random_state=seed), b, **options)
    else:
        found = qd.mmd_test(a, b, encoder=encoder, **options)
    unchanged = [p for name, p in found.column_pvalues.items() if not (shift and name == 0)]
    return found.pvalue <= LEVEL, min(unchanged) <= LEVEL


def level(options: argparse.Namespace) -> None:
    def rates(case: str, shift: float = 0) -> list[str]:
        found = [_null_trial(case, seed, shift) for seed in range(options.trials)]
        return [f"{rate:.3f}" for rate in np.mean(found, axis=0)]

    error = 2 * (LEVEL * (1 - LEVEL) / options.trials) ** 0.5
    with one_thread(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* that training never saw")
        rows = [[case, *rates(case)] for case in NULL_CASES]
        rows.append(["the first, with one column shifted by 1", *rates(next(iter(NULL_CASES)), 1)])
    print_table(
        f"Rejections in {options.trials:,} trials; chance gives {LEVEL} ± {error:.3f}",
        ["case", "`pvalue`", "any unchanged column"],
        rows,
    )


def _changed(b: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    def with_first(column: np.ndarray) -> np.ndarray:
        return np.c_[column, b[:, 1:]]

    first, n = b[:, 0], len(b)
    bump = np.where(rng.random(n) < 0.025, rng.normal(1.5, 0.02, n), first)
    # Each keeps its own distribution, but a common part correlates all the columns.
    common = np.sqrt(0.975) * b + np.sqrt(0.025) * rng.normal(size=(n, 1))
    return {
        "one mean, by 0.09": with_first(first + 0.09),
        "one spread, times 1.1": with_first(first * 1.1),
        "2.5% of one column at 1.5 ± 0.02": with_first(bump),
        "every mean, by 0.015": b + 0.015,
        "every correlation, from 0 to 0.025": common,
    }


def _kolmogorov_smirnov(a: np.ndarray, b: np.ndarray) -> float:
    """The least p-value of the columns, with Bonferroni's correction."""
    pairs = zip(a.T, b.T, strict=True)
    return a.shape[1] * min(scipy.stats.ks_2samp(*pair, method="asymp").pvalue for pair in pairs)


def power(options: argparse.Namespace) -> None:
    trials, outcomes = options.trials // 10, {}
    with one_thread():
        for seed in range(trials):
            rng = np.random.default_rng(seed)
            a, unchanged = rng.normal(size=(2, 4000, COLUMNS))
            for name, b in _changed(unchanged, rng).items():
                by_column = qd.mmd_test(a, b, by_column=True, random_state=seed)
                joint = qd.mmd_test(a, b, random_state=seed)
                pvalues = joint.pvalue, _kolmogorov_smirnov(a, b), by_column.pvalue
                outcomes.setdefault(name, []).append([*pvalues, by_column.column_pvalues[0]])
    print_table(
        f"Power at level {LEVEL}: 4,000 rows a side of {COLUMNS} normal columns, {trials} trials",
        ["change", "`mmd_test`", "KS, Bonferroni", "`by_column=True`", "it names the first column"],
        (
            [name, *(f"{rate:.2f}" for rate in np.mean(np.array(found) <= LEVEL, axis=0))]
            for name, found in outcomes.items()
        ),
    )


def speed(options: argparse.Namespace) -> None:
    a, b = np.random.default_rng(0).normal(size=(2, options.rows, COLUMNS))
    qd.mmd_test(a[:2000], b[:2000], by_column=True)
    with one_thread():
        reference = qd.Reference(a)
        theirs, _ = timed(partial(_kolmogorov_smirnov, a, b))
        seconds = {
            "SciPy's `ks_2samp` for each column": theirs,
            "`by_column=True`": timed(partial(qd.mmd_test, a, b, by_column=True))[0],
            "the same, from a reference": timed(partial(qd.mmd_test, reference, b, by_column=True))[
                0
            ],
        }
    seconds["`by_column=True`, all cores"] = timed(partial(qd.mmd_test, a, b, by_column=True))[0]
    print_table(
        f"{options.rows:,} rows a side of {COLUMNS} columns in memory, on one thread",
        ["test", "seconds", "speed"],
        ([name, f"{spent:.2f}", f"{theirs / spent:.1f}×"] for name, spent in seconds.items()),
    )


def _lazy_test(rows: int) -> list[str]:
    rng = dask.array.random.default_rng(0)
    a, b = (rng.random((rows, COLUMNS), chunks=(2**15, COLUMNS)) for _ in "ab")
    seconds, _ = timed(partial(qd.mmd_test, a, b, by_column=True))
    return [f"{rows:,}", f"{seconds:.1f}", f"{peak_memory() / 1e6:.0f}"]


def memory(options: argparse.Namespace) -> None:
    # Each in a new process, whose peak memory is then the test's own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(_lazy_test, [options.rows // 2, 5 * options.rows], chunksize=1)
    title = f"Lazily generated rows of {COLUMNS} columns, all cores"
    print_table(title, ["rows a side", "seconds", "peak memory, MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="a tenth as many for power")
    parser.add_argument("--rows", type=int, default=10**6, help="for speed and memory")
    run_parts(parser, [level, power, speed, memory])
