"""Timing, clusters and tables, as all benchmarks use them."""

import argparse
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import distributed
from threadpoolctl import threadpool_limits


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def processor_time(function: Callable[[], Any]) -> tuple[float, Any]:
    """The processor's seconds that a call takes, and its result."""
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def fastest(functions: Mapping[Any, Callable[[], Any]], repeats: int) -> dict[Any, float]:
    """The least seconds of each. They take turns, so that a busy spell falls on all alike."""
    rounds = [{name: timed(f)[0] for name, f in functions.items()} for _ in range(repeats)]
    return {name: min(seconds[name] for seconds in rounds) for name in functions}


def peak_memory() -> int:
    """The most bytes that this process has held, as Linux counts them."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


@contextmanager
def one_thread() -> Iterator[None]:
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        yield


@contextmanager
def workers(count: int, memory_limit: Any = "auto") -> Iterator[distributed.Client]:
    """A client of `count` processes with one thread each."""
    environment = dict(os.environ)
    cluster = distributed.LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    )
    try:
        with cluster, distributed.Client(cluster) as client:
            yield client
    finally:  # A cluster sets thread limits here, which would slow a peer measured afterwards.
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Rows are printed as they come."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def run_parts(parser: argparse.ArgumentParser, parts: Sequence[Callable[[Any], None]]) -> None:
    """Call each part, or those named by --only, with the parsed options."""
    names = [part.__name__ for part in parts]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    for part in parts:
        if part.__name__ in options.only:
            part(options)
