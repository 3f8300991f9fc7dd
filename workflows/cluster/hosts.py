"""Encode, train and test on separate hosts: undisturbed, with delay, and with a worker cut off.

    sudo python -m workflows.cluster.hosts

A scheduler, the workers, the client and moto each get a host of their own on this machine, and no
packet can leave those hosts. It fails unless all three runs give the same files and figures.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from workflows.benchmarks.common import print_table
from workflows.cluster.network import PACKAGES, Network, can_build, network_of
from workflows.cluster.storage import serving

_PORT = 8786
_TRIAL_SECONDS = 900
# Blocks are sized by the workers' memory limit. A tiny one, not enforced, gives many small shards.
_MEMORY_LIMIT = "32MiB"
_DASK = [
    "env",
    *(f"DASK_DISTRIBUTED__WORKER__MEMORY__{name}=False" for name in ("TARGET", "SPILL", "PAUSE")),
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP=12s",
    *(sys.executable, "-m", "dask"),
]


def start_dask(network: Network, workers: list[str], log: IO[bytes]) -> str:
    def start(name: str, *role: str) -> None:
        host = network.hosts[name]
        quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        network.start(host, [*_DASK, *role, "--host", host.address, *quiet], log)

    address = f"tcp://{network.hosts['scheduler'].address}:{_PORT}"
    start("scheduler", "scheduler", "--port", str(_PORT))
    for name in workers:
        limits = ["--nthreads", "1", "--memory-limit", _MEMORY_LIMIT]
        start(name, "worker", address, "--name", name, "--no-nanny", *limits)
    return address


def trials(options: argparse.Namespace, log: IO[bytes]) -> Iterator[tuple[str, dict[str, Any]]]:
    workers = [f"worker{number}" for number in range(options.workers)]
    with network_of(["scheduler", "storage", "client", *workers]) as network:
        scheduler, storage, client, victim = (
            network.hosts[name] for name in ("scheduler", "storage", "client", workers[0])
        )
        address = start_dask(network, workers, log)

        def trial(bucket: str, when_encoding: Callable[[], None] | None = None) -> dict[str, Any]:
            command = ["timeout", _TRIAL_SECONDS, sys.executable, "-m", "workflows.cluster.trial"]
            command += [address, endpoint, bucket, options.rows, options.workers]
            with subprocess.Popen(
                [*client.prefix, *map(str, command)], stdout=subprocess.PIPE, text=True
            ) as process:
                for line in process.stdout:
                    if line == "encoding\n" and when_encoding:
                        when_encoding()
                        when_encoding = None
            if process.returncode:
                raise SystemExit(f"The run {bucket!r} failed. The cluster's log is {log.name}.")
            return json.loads(line)

        with serving("--host", storage.address, prefix=storage.prefix) as endpoint:
            yield "undisturbed", trial("undisturbed")
            network.delay(options.delay)
            yield f"{options.delay:g} ms of delay", trial("delayed")
            cut = trial("cut-off", lambda: victim.cut_off(scheduler, counting=storage))
            yield "the same, a worker cut off", cut | {"written": victim.bytes_since_cut()}


def faults_in(runs: list[dict[str, Any]], options: argparse.Namespace) -> Iterator[str]:
    """Yield what went wrong: results that differ, or disturbances that did not really happen."""
    plain, delayed, cut = runs
    if not (plain["result"] == delayed["result"] == cut["result"] and plain["result"]["sound"]):
        yield "The results differ, or a store is damaged."
    if any(run["hosts"] != options.workers for run in runs):
        yield "The workers were not on separate hosts."
    if min(delayed["round_trip"], cut["round_trip"]) < 1.9 * options.delay:
        yield "The packets were not delayed."
    if cut["hosts_at_end"] >= options.workers or cut["written"] < cut["result"]["shard_bytes"] / 2:
        yield "The worker was not cut off, or did not write afterwards."


def main(options: argparse.Namespace) -> None:
    if not can_build():
        raise SystemExit(f"This needs Linux, root and Debian's packages {PACKAGES}.")
    runs = []

    def rows(log: IO[bytes]) -> Iterator[list[object]]:
        for name, run in trials(options, log):
            runs.append(run)
            figures = [
                run["result"][key] for key in ("shards", "codes", "model", "score", "pvalue")
            ]
            written = f"{run['written']:,}" if "written" in run else ""
            yield [name, f"{run['round_trip']:.0f} ms", run["hosts_at_end"], written, *figures]

    header = ["run", "round trip", "workers at the end", "bytes written after the cut", "shards"]
    header += ["store's files", "model's files", "accuracy", "p-value"]
    with tempfile.NamedTemporaryFile(prefix="hosts-", suffix=".log", delete=False) as log:
        print_table(f"{options.rows:,} rows on {options.workers} workers", header, rows(log))
    if faults := list(faults_in(runs, options)):
        raise SystemExit(f"{' '.join(faults)} The cluster's log is {log.name}.")
    os.unlink(log.name)
    print("\nAll three runs agree.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--rows", type=int, default=160_000)
    parser.add_argument("--delay", type=float, default=20, help="milliseconds, in each direction")
    main(parser.parse_args())
