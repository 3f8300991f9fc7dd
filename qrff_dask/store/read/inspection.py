"""`verify`: all of a store's damage."""

import json
from dataclasses import dataclass

from qrff_dask.aliases import Facts
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.rows import spans
from qrff_dask.engine.scheduler import share
from qrff_dask.errors import StoreError
from qrff_dask.facts import Described, printable
from qrff_dask.store.format.documents import trusting
from qrff_dask.store.format.groups import read_group
from qrff_dask.store.format.manifest import Manifest
from qrff_dask.store.format.receipts import Damage
from qrff_dask.store.location.base import Location
from qrff_dask.store.read.reader import Reader


@dataclass(frozen=True)
class Report(Described):
    """What `CodeStore.verify` found. It is true if there are no problems.

    Attributes
    ----------
    path : str
        The store's absolute path or URL.
    shards : int
        How many shards were read.
    problems : list of str
        One sentence for each piece of damage, with its remedy.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> report = qd.write_codes(np.eye(4), "checked.zarr", encoder=qd.QuantizedRFF(8)).verify()
    >>> bool(report), report.shards, report.problems
    (True, 1, [])
    """

    path: str
    shards: int
    problems: list[str]

    def __bool__(self) -> bool:
        return not self.problems

    def _facts(self) -> Facts:
        return {
            "path": self.path,
            "shards": self.shards,
            "sound": bool(self),
            "problems": self.problems,
        }

    def __str__(self) -> str:
        verdict = f"{len(self.problems):,} problems" if self.problems else "no damage"
        return printable(
            "\n".join([*self.problems, f"{self.path}: {self.shards:,} shards, {verdict}."])
        )


def verify(location: Location) -> Report:
    manifest, problems = Manifest.read(location), []
    manifest.require_complete(location)
    try:
        with trusting(location, "The encoder"):
            read_group(location, manifest.encoder)
    except StoreError as error:
        problems.append(str(error))
    for key, document in manifest.array_documents().items():
        if not _describes(location.get(key), document, growing=bool(manifest.pending)):
            problems.append(
                f"{key} of {location.url} does not describe the array, which misleads other Zarr "
                "readers. Run the write that made the store again to repair it."
            )
    graph, reader = Graph(), share(Reader(location, manifest))
    tasks = [
        graph.add(_damage_in, reader, a, b, count=b - a)
        for a, b in spans(0, manifest.rows, manifest.shard_rows)
    ]
    with Stage("verify", manifest.rows) as stage:
        problems += [problem for found in graph.compute(tasks, stage) for problem in found]
    return Report(location.url, len(tasks), list(dict.fromkeys(problems)))


def _describes(found: bytes | None, wanted: bytes, growing: bool) -> bool:
    names = ["data_type", "chunk_grid", "chunk_key_encoding"] + ([] if growing else ["shape"])
    try:
        return all(json.loads(found or b"")[name] == json.loads(wanted)[name] for name in names)
    except (ValueError, KeyError, TypeError):
        return False


def _damage_in(reader: Reader, start: int, stop: int) -> list[str]:
    problems = []
    for array in reader.manifest.arrays:
        try:
            reader.rows(array, start, stop)
        except Damage as error:
            problems.append(str(error))
    return problems
