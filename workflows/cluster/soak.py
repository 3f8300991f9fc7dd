"""Kill encode, append, overwrite and save at seeded random moments, on a local disk and on S3.

    python -m workflows.cluster.soak --kills 1000

A moment is one of the job's calls on the storage, in half the trials plus up to 3 ms. After each
SIGKILL the store or model must be the old one, the new one or refused, and the same call, run
again, must leave exactly the files of an unbroken run. S3 is moto on loopback.
"""

import argparse
import itertools
import os
import shutil
import signal
import sys
import tempfile
import threading
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import s3fs

import qrff_dask as qd
from qrff_dask.store.location import Location, locate
from workflows.benchmarks.common import print_table
from workflows.cluster.storage import make_bucket, options_for, serving

_X = np.random.default_rng(0).normal(size=(150, 3))
_Y = _X[:, 0] * _X[:, 1]
_OLD_ROWS, _SHARD_ROWS, _CHUNK_ROWS = 80, 32, 16
_MAX_DELAY_SECONDS = 0.003
_FILE_EVENTS = {"open", "os.rename", "os.remove", "os.link", "os.mkdir", "os.rmdir", "os.listdir"}
OUTCOMES = ("old", "new", "refused", "wrong")

Step = Callable[[str, dict[str, Any]], object]


def encode(url: str, remote: dict[str, Any]) -> None:
    qd.write_codes(_X[:_OLD_ROWS], url, y=_Y[:_OLD_ROWS], encoder=qd.QuantizedRFF(8), **remote)


def append(url: str, remote: dict[str, Any]) -> None:
    qd.open_codes(url, **remote).append(_X[_OLD_ROWS:], _Y[_OLD_ROWS:], start=_OLD_ROWS)


def overwrite(url: str, remote: dict[str, Any]) -> None:
    qd.write_codes(-_X[:50], url, y=_Y[:50], encoder=qd.QuantizedRFF(16), overwrite=True, **remote)


def save(url: str, remote: dict[str, Any], alpha: float = 2.0) -> None:
    qd.KernelRidge(alpha, encoder=qd.QuantizedRFF(8)).fit(_X, _Y).save(url, **remote)


def read_store(url: str, remote: dict[str, Any]) -> object:
    store = qd.open_codes(url, **remote)
    try:
        return bool(store.verify()), *(
            a.compute().tobytes() for a in (store.features(), store.targets())
        )
    except qd.StoreError as error:  # A store that opens must be whole.
        return str(error)


def read_model(url: str, remote: dict[str, Any]) -> object:
    return qd.load_model(url, **remote).predict(_X).tobytes()


@dataclass(frozen=True)
class Job:
    """A call to kill, with the call that prepares its folder and the one that reads the result.

    `may_refuse` says whether readers may refuse what a kill leaves, as they do an unfinished store.
    """

    run: Step
    before: Step | None
    read: Step
    may_refuse: bool


JOBS = {
    "encode": Job(run=encode, before=None, read=read_store, may_refuse=True),
    "append": Job(run=append, before=encode, read=read_store, may_refuse=False),
    "overwrite": Job(run=overwrite, before=encode, read=read_store, may_refuse=True),
    "save": Job(run=save, before=lambda *at: save(*at, 1.0), read=read_model, may_refuse=False),
}


class Soak:
    """One job on one storage. Each trial has a folder of its own below `root`."""

    def __init__(self, job: Job, root: Location) -> None:
        self._job, self._root, self._remote = job, root, {"storage_options": root.options}
        self._numbers = itertools.count()
        self._start: dict[str, list[bytes]] = {}
        folder = self._prepared()
        url = folder.address("it")
        if job.before:
            job.before(url, self._remote)
            folder.put("it/notes.txt", b"a file of the user's")
            self._start = {key: [folder.get(key) or b""] for key in folder.keys("")}
        self._states = {job.read(url, self._remote): "old"} if job.before else {}
        job.run(url, self._remote)
        self._states[job.read(url, self._remote)] = "new"
        self._unbroken = self._files(folder)
        self.moments = self._in_a_child(self._prepared(), None, 0)

    def trial(self, rng: np.random.Generator) -> str:
        """Kill the job once, run it again, and return which of the `OUTCOMES` the kill left."""
        folder = self._prepared()
        url, delay = folder.address("it"), rng.integers(2) * rng.uniform(0, _MAX_DELAY_SECONDS)
        self._in_a_child(folder, int(rng.integers(self.moments)), delay)
        try:
            outcome = self._states.get(self._job.read(url, self._remote), "wrong")
        except qd.StoreError:
            outcome = "refused" if self._job.may_refuse else "wrong"
        self._job.run(url, self._remote)
        if differing := self._files(folder).items() ^ self._unbroken.items():
            print(f"After a rerun these differ: {sorted(dict(differing))}", file=sys.stderr)
            outcome = "wrong"
        if not folder.is_remote:
            shutil.rmtree(folder.url)
        return outcome

    def _prepared(self) -> Location:
        folder = self._root.below(f"{next(self._numbers)}/trial")
        if self._start:
            folder.put_files(self._start)
        return folder

    def _files(self, folder: Location) -> dict[str, object]:
        if not folder.is_remote:
            return {key: folder.get(key) for key in folder.keys("")}
        files = s3fs.S3FileSystem(**folder.options, use_listings_cache=False)
        found = files.find(folder.url, detail=True)
        return {path.partition("/trial/")[2]: entry["ETag"] for path, entry in found.items()}

    def _in_a_child(self, folder: Location, moment: int | None, delay: float) -> int:
        """Run the job in a fork, which is killed. With no `moment`, return how many it has."""
        source, sink = os.pipe()
        if not (child := os.fork()):
            try:
                moments = _kill_at(folder, moment, delay)
                self._job.run(folder.address("it"), self._remote)
                os.write(sink, str(next(moments)).encode())
                _die()
            except BaseException:
                traceback.print_exc()
            os._exit(1)
        os.close(sink)
        with open(source) as pipe:
            count = pipe.read()
        if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) != -signal.SIGKILL:
            raise SystemExit("A job failed before it was killed.")
        return int(count or 0)


def _die() -> None:
    os.kill(os.getpid(), signal.SIGKILL)


def _kill_at(folder: Location, moment: int | None, delay: float) -> "itertools.count[int]":
    """Count this process's calls on the storage, and kill it `delay` seconds after one of them."""
    moments = itertools.count()

    def see(event: str, arguments: tuple[object, ...]) -> None:
        # moto closes its connection after every request, so each of those starts with this event.
        request = event == "socket.connect"
        on_disk = event in _FILE_EVENTS and str(arguments[0]).startswith(folder.url)
        if (request or on_disk) and next(moments) == moment:
            threading.Timer(delay, _die).start() if delay else _die()

    sys.addaudithook(see)
    return moments


def main(options: argparse.Namespace) -> None:
    on_s3, totals = round(options.kills * options.s3_share), Counter[str]()

    def rows(roots: dict[str, tuple[Location, int]]) -> Iterator[list[object]]:
        for index, (where, (root, kills)) in enumerate(roots.items()):
            for number, (name, job) in enumerate(JOBS.items()):
                if trials := range(number, kills, len(JOBS)):
                    soak = Soak(job, root.below(name))
                    seeds = ([options.seed, index, trial] for trial in trials)
                    found = Counter(soak.trial(np.random.default_rng(seed)) for seed in seeds)
                    totals.update(found)
                    yield [
                        f"{name}, {where}",
                        soak.moments,
                        len(trials),
                        *(found[o] for o in OUTCOMES),
                    ]

    layout = mock.patch(
        "qrff_dask.store.write.create.shard_layout", return_value=(_SHARD_ROWS, _CHUNK_ROWS)
    )
    with tempfile.TemporaryDirectory() as scratch, serving() as endpoint, layout:
        s3 = options_for(endpoint)
        roots = {
            "local": (locate(scratch), options.kills - on_s3),
            "S3": (locate(make_bucket("soak", s3), s3), on_s3),
        }
        print_table(f"Seed {options.seed}", ["job", "moments", "kills", *OUTCOMES], rows(roots))
    if totals["wrong"]:
        raise SystemExit(f"{totals['wrong']} of {totals.total():,} trials went wrong.")
    print(f"\nAll {totals.total():,} reruns left the files of an unbroken run.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--s3-share", type=float, default=0.12, help="a trial there costs far more")
    parser.add_argument("--seed", type=int, default=0)
    main(parser.parse_args())
