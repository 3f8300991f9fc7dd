"""The part of the encoding benchmark that needs fresh processes: compiling, and `qrff --help`."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import qrff_dask as qd
from workflows.benchmarks.common import fastest, print_table

TWO_ENCODINGS = """
import sys, time, numpy, qrff_dask
X = numpy.random.default_rng(0).normal(size=(1000, int(sys.argv[1])))
encoder, seconds = qrff_dask.QuantizedRFF(), []
for _ in range(2):
    start = time.perf_counter()
    encoder.fit(X).encode(X)
    seconds.append(time.perf_counter() - start)
print(seconds[0] - seconds[1])
"""


def fresh_copy(folder: Path, writable: bool) -> dict[str, Any]:
    """How to start a process on a copy of the package that has never been compiled."""
    package = folder / "qrff_dask"
    shutil.copytree(Path(qd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    if not writable:
        # Files where the cache folders would go, since permissions do not bind root.
        for module in package.rglob("__init__.py"):
            (module.parent / "__pycache__").touch()
        environment |= {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    return {"cwd": folder, "env": environment}


def first_call_seconds(start: dict[str, Any], d: int, processes: int = 1) -> float:
    """How much longer the first encoding takes than the second, in the slowest process."""
    command = [sys.executable, "-c", TWO_ENCODINGS, str(d)]
    running = [subprocess.Popen(command, stdout=subprocess.PIPE, **start) for _ in range(processes)]
    return max([float(process.communicate()[0]) for process in running])


def _cases(d: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        alone, locked, shared = (fresh_copy(Path(folder, str(i)), i != 1) for i in range(3))
        return [
            first_call_seconds(alone, d),
            first_call_seconds(alone, d),
            first_call_seconds(locked, d),
            first_call_seconds(shared, d, 4),
        ]


def startup(options: Any) -> None:
    print_table(
        "Seconds that the first encoding takes longer than the second",
        ["columns", "first ever", "later processes", "read-only install", "four at once"],
        ([d, *(f"{seconds:.1f}" for seconds in _cases(d))] for d in (64, 784)),
    )
    command = [sys.executable, "-m", "qrff_dask", "--help"]
    seconds = fastest({0: lambda: subprocess.run(command, capture_output=True, check=True)}, 3)
    print(f"\n`qrff --help` takes {seconds[0]:.2f} s.")
