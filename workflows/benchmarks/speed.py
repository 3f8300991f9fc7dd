"""The same calls in release 1 and now: on one thread, at first use, and on two workers.

Release 1 comes from this repository's history. Each release has a process of its own, and they
take turns, so that a busy spell falls on both alike.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from itertools import starmap
from pathlib import Path
from typing import NamedTuple

from workflows.benchmarks.common import print_table, run_parts
from workflows.benchmarks.scale import STEPS
from workflows.benchmarks.speed_probe import COLUMNS, FEW_COLUMNS, FILE_ROWS, SINGLE_CALLS

RELEASE_1 = "d3f94b5"
ROOT = Path(__file__).parents[2]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "DASK_NUM_WORKERS"), "1")


class Timing(NamedTuple):
    seconds: float
    accuracy: float | None


class Probe:
    """A process that times the calls of the package under `source`."""

    def __init__(self, stack: ExitStack, source: Path) -> None:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT}"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        command = [sys.executable, "-P", "-m", "workflows.benchmarks.speed_probe"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.source = source
        self.process = stack.enter_context(
            subprocess.Popen(command, cwd=folder, env=environment, **pipes)
        )

    def wait_until_ready(self) -> None:
        imported = Path(json.loads(self.process.stdout.readline()))
        if not imported.is_relative_to(self.source):
            raise SystemExit(f"{imported} was imported, and not the package in {self.source}.")

    def time(self, case: tuple) -> Timing:
        print(json.dumps(case), file=self.process.stdin, flush=True)
        return Timing(*json.loads(self.process.stdout.readline()))


def unpack_release_1(folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", RELEASE_1, "qrff_dask"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def compare(title: str, cases: Mapping[str, tuple], repeats: int) -> None:
    """A table of each case's least seconds, in new processes."""

    def row(work: str, case: tuple) -> list[str]:
        rounds = [[probe.time(case) for probe in probes] for _ in range(repeats)]
        then, now = (min(timings) for timings in zip(*rounds, strict=True))
        cells = (
            f"{t.seconds:.3g}" + (f" ({t.accuracy:.2%})" if t.accuracy else "") for t in (then, now)
        )
        return [work, *cells, f"{then.seconds / now.seconds:.2f}×"]

    with ExitStack() as stack:
        earlier = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        unpack_release_1(earlier)
        probes = [Probe(stack, source) for source in (earlier, ROOT)]
        for probe in probes:
            probe.wait_until_ready()
        print_table(title, ["work", "release 1, s", "now, s", "speed"], starmap(row, cases.items()))


def models(options: argparse.Namespace) -> None:
    n, cases = options.rows, {}
    for classes in (2, 10):
        cases[f"six epochs of SGD (accuracy), {classes} classes"] = "sgd", n, classes
    cases["`KernelRidge`, half the rows"] = "ridge", n // 2
    for d, classes in ((COLUMNS, 2), (COLUMNS, 10), (FEW_COLUMNS, 2)):
        shape, case = f"{d} columns, {classes} classes", ("predict", n, d, classes)
        cases[f"`predict`, {shape}"] = *case, False
        cases[f"{SINGLE_CALLS:,} calls of one row, {shape}"] = *case, True
    cases["`qrff info` of a store"] = "qrff", "info codes"
    cases["`qrff info` of a model"] = "qrff", "info model"
    cases[f"`qrff predict`, {FILE_ROWS} rows"] = "qrff", "predict model rows.csv -o out.csv"
    compare(f"Models on one thread, {n:,} rows", cases, options.repeats)


def passes(options: argparse.Namespace) -> None:
    n, cases = options.rows, {}
    for d in (FEW_COLUMNS, COLUMNS, 784):
        cases[f"`fit`, {d} columns"] = "encoder", n, d, "fit"
        cases[f"`encode`, {d} columns"] = "encoder", n, d, "encode"
    cases[f"`write_codes`, {COLUMNS} columns"] = "encoder", n, COLUMNS, "write_codes"
    cases["`mmd_test`, raw rows of 10 columns"] = "mmd", n, False
    cases["`mmd_test`, a store"] = "mmd", n, True
    cases["scanning 100 MB of CSV"] = "csv", 1e8, False
    cases["loading its rows"] = "csv", 1e8, True
    cases["the graph that encodes a billion rows"] = "graph", 10**9
    compare(f"Passes on one thread, {n:,} rows", cases, options.repeats)


def first_use(options: argparse.Namespace) -> None:
    scripts = {
        "`fit` and `encode`": "qd.QuantizedRFF().fit(X).encode(X)",
        "SGD and `predict`": "qd.KernelSGDClassifier().fit(X, X[:, 0] > 0).predict(X)",
    }
    cases = {work: ("first_use", code) for work, code in scripts.items()}
    compare("A process that must compile, 6,000 rows", cases, options.repeats)


def cluster(options: argparse.Namespace) -> None:
    cases = {step: ("cluster", options.gigabytes, step) for step in STEPS}
    compare(f"{options.gigabytes:g} GB on two workers of 1 GiB", cases, options.repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=80_000)
    parser.add_argument("--gigabytes", type=float, default=1.0, help="of the cluster's input")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest of these counts")
    run_parts(parser, [models, passes, first_use, cluster])
