"""Training, prediction, commands and writing, against release 1 on one thread.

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
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from workflows.benchmarks import speed_probe
from workflows.benchmarks.common import print_table
from workflows.benchmarks.speed_probe import COLUMNS, FEW_COLUMNS, FILE_ROWS, SINGLE_CALLS

RELEASE_1 = "d3f94b5"
ROOT = Path(__file__).parents[2]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "DASK_NUM_WORKERS"), "1")


class Timing(NamedTuple):
    seconds: float
    accuracy: float | None


class Probe:
    """A process that times the calls of the package under `source`."""

    def __init__(self, stack: ExitStack, source: Path, rows: int) -> None:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(source)}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        command = [sys.executable, "-P", speed_probe.__file__, str(rows)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.source = source
        self.process = stack.enter_context(
            subprocess.Popen(command, cwd=folder, env=environment, **pipes)
        )

    def wait_until_ready(self) -> None:
        imported = Path(json.loads(self.process.stdout.readline()))
        if not imported.is_relative_to(self.source):
            raise SystemExit(f"{imported} was imported, and not the package in {self.source}.")

    def time(self, call: str) -> Timing:
        print(call, file=self.process.stdin, flush=True)
        return Timing(*json.loads(self.process.stdout.readline()))


def unpack_release_1(folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", RELEASE_1, "qrff_dask"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def best(probes: Sequence[Probe], call: str, repeats: int) -> list[Timing]:
    rounds = [[probe.time(call) for probe in probes] for _ in range(repeats)]
    return [min(timings) for timings in zip(*rounds, strict=True)]


def comparisons(probes: Sequence[Probe], rows: int, repeats: int) -> Iterator[list[str]]:
    def row(work: str, call: str, factor: float = 1, unit: str = "s") -> list[str]:
        then, now = best(probes, call, repeats)
        cells = (
            f"{t.seconds * factor:,.{0 if unit == 'µs' else 2}f} {unit}"
            + (f", {t.accuracy:.2%}" if t.accuracy else "")
            for t in (then, now)
        )
        return [work, *cells, f"{then.seconds / now.seconds:.1f}×"]

    for classes in (2, 10):
        yield row(f"six epochs of SGD and its accuracy, {classes} classes", f"sgd {classes}")
    for d, classes in ((COLUMNS, 2), (COLUMNS, 10), (FEW_COLUMNS, 2)):
        shape, case = f"{d} columns, {classes} classes", f"{d} {classes}"
        yield row(f"`predict`, many rows, {shape}", f"many {case}", 1e6 / (rows // 2), "µs a row")
        yield row(f"`predict`, one row, {shape}", f"one {case}", 1e6 / SINGLE_CALLS, "µs")
    yield row("`qrff info`, a store", "info codes-2")
    yield row("`qrff info`, a model", "info model")
    yield row(f"`qrff predict`, {FILE_ROWS} rows", "predict model rows.csv -o out.csv")

    memory, disk = (best(probes, call, repeats) for call in ("encode", "write"))
    for work, (then, now) in (("`encode` in memory", memory), ("`write_codes` to disk", disk)):
        rates = (f"{2 * rows / timing.seconds:,.0f} rows/s" for timing in (then, now))
        yield [work, *rates, f"{then.seconds / now.seconds:.1f}×"]
    shares = (f"{a.seconds / b.seconds:.0%}" for a, b in zip(memory, disk, strict=True))
    yield ["`write_codes`, share of the in-memory rate", *shares, ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=80_000)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest of these counts")
    options = parser.parse_args()
    with ExitStack() as stack:
        earlier = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        unpack_release_1(earlier)
        both = [Probe(stack, source, options.rows) for source in (earlier, ROOT)]
        for each in both:
            each.wait_until_ready()
        print_table(
            f"Against release 1 on one thread: {options.rows:,} rows, 2,048 components",
            ["work", "release 1", "now", "speed"],
            comparisons(both, options.rows, options.repeats),
        )
