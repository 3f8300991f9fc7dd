"""Looking at a store, finished or not: its facts, and all of its damage."""

import json
from dataclasses import dataclass
from typing import Any

from qrff_dask.coding.quantizers.base import quantizer_from_state
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.rows import spans
from qrff_dask.engine.scheduler import share
from qrff_dask.errors import StoreError
from qrff_dask.facts import Described, printable
from qrff_dask.store.documents import read_group, trusting
from qrff_dask.store.location import Location
from qrff_dask.store.manifest import Manifest
from qrff_dask.store.reader import Damage, Reader


@dataclass(frozen=True)
class Report(Described):
    """What `verify` found. It is true if there are no `problems`."""

    path: str
    shards: int
    problems: list[str]

    def __bool__(self) -> bool:
        return not self.problems

    def _facts(self) -> dict[str, Any]:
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


def encoder_facts(values: dict[str, Any]) -> dict[str, Any]:
    """From the JSON values of an encoder's state."""
    quantizer = quantizer_from_state(values["settings"]["quantizer"])
    settings = ", ".join(f"{name}={value!r}" for name, value in quantizer.get_params().items())
    return {
        "components": values["n_components"],
        "quantizer": f"{type(quantizer).__name__}({settings})",
        "kernel": values["settings"]["kernel"],
        "gamma": values["gamma"],
        "projection": values["projection"],
    }


def store_facts(location: Location, manifest: Manifest) -> dict[str, Any]:
    with trusting(location, "zarr.json"):
        encoder = encoder_facts(manifest.encoder["values"])
        columns = manifest.encoder["arrays"]["center"]["shape"][0]
    targets, pending = manifest.targets, manifest.pending
    facts = {
        "path": location.url,
        "format_version": manifest.format_version,
        "complete": bool(manifest.runs),
        "rows": manifest.rows,
        "columns": columns,
        **encoder,
        "bytes_per_row": manifest.bytes_per_row,
        "codes_bytes": manifest.rows * manifest.bytes_per_row,
        "float32_bytes": manifest.rows * 4 * encoder["components"],
        "shards": -(-manifest.rows // manifest.shard_rows),
        "targets": targets and ("text" if targets.labels else targets.dtype),
        "labels": targets and targets.labels,
    }
    if pending:
        receipts = set(location.names(f"ledger/receipts/{pending.name}"))
        done = [manifest.span(pending, int(name[:-5])) for name in receipts if name[:-5].isdigit()]
        facts["pending_rows"] = pending.stop - pending.start
        facts["pending_rows_written"] = sum(stop - start for start, stop in done)
    return facts
