"""`verify`, which reads a whole store and lists all of its damage."""

import json
from dataclasses import dataclass

from qrff_dask.aliases import Description
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.engine.rows import split_range
from qrff_dask.errors import StoreError
from qrff_dask.formatting import Described, printable
from qrff_dask.store.format.documents import read_group, reporting_damage
from qrff_dask.store.format.manifest import Manifest
from qrff_dask.store.format.shards import DamagedShardError
from qrff_dask.store.location.base import Location
from qrff_dask.store.read.reader import StoreReader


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

    def _description(self) -> Description:
        return {
            "path": self.path,
            "shards": self.shards,
            "sound": bool(self),
            "problems": self.problems,
        }

    def __str__(self) -> str:
        outcome = f"{len(self.problems):,} problems" if self.problems else "no damage"
        last_line = f"{self.path}: {self.shards:,} shards, {outcome}."
        return printable("\n".join([*self.problems, last_line]))


def verify(location: Location) -> Report:
    """Check a store's encoder, its arrays' metadata and, in one task each, its shards."""
    manifest, problems = Manifest.read_complete(location), []
    try:
        with reporting_damage(location, "The encoder"):
            read_group(location, manifest.encoder)
    except StoreError as error:
        problems.append(str(error))
    for key, expected in manifest.array_documents().items():
        if not _same_layout(location.get(key), expected, may_have_grown=bool(manifest.pending)):
            problems.append(
                f"{key} of {location.url} does not describe the array, which misleads other Zarr "
                "readers. Run the write that made the store again to repair it."
            )
    graph, reader = Graph(), share_value(StoreReader(location, manifest))
    tasks = [
        graph.add(_find_damage, reader, start, stop, count=stop - start)
        for start, stop in split_range(0, manifest.rows, manifest.shard_rows)
    ]
    with Stage("verify", manifest.rows) as stage:
        problems += [problem for found in graph.compute(tasks, stage) for problem in found]
    return Report(location.url, len(tasks), list(dict.fromkeys(problems)))


def _same_layout(found: bytes | None, expected: bytes, may_have_grown: bool) -> bool:
    """Compare two array documents. An append changes the shape just before it commits."""
    names = ["data_type", "chunk_grid", "chunk_key_encoding"]
    if not may_have_grown:
        names.append("shape")
    try:
        return all(json.loads(found or b"")[name] == json.loads(expected)[name] for name in names)
    except (ValueError, KeyError, TypeError):
        return False


def _find_damage(reader: StoreReader, start: int, stop: int) -> list[str]:
    problems = []
    for array in reader.manifest.arrays:
        try:
            reader.rows(array, start, stop)
        except DamagedShardError as error:
            problems.append(str(error))
    return problems
