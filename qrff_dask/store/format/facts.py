"""What `qrff info` says of a store or a model, from its root alone and with few imports."""

from collections.abc import Mapping

from qrff_dask.aliases import Facts, Json
from qrff_dask.errors import StoreError
from qrff_dask.store.format.documents import MODEL, ROOT, kind_at, read_root, trusting
from qrff_dask.store.format.groups import Description
from qrff_dask.store.format.manifest import Manifest
from qrff_dask.store.format.owned import RECEIPTS
from qrff_dask.store.location.base import Location


def facts_at(location: Location) -> Facts:
    """Of a store, finished or not, or of a saved model."""
    if kind_at(location) != MODEL:
        return store_facts(location, Manifest.read(location))
    root = read_root(location, MODEL)
    with trusting(location, "The model"):
        if "encoder" not in root["groups"]:
            raise StoreError(
                f"{location.url} holds a {root['class']!r}, which is not a model that this release "
                "loads. Check the path, or upgrade qrff_dask."
            )
        return _model_facts(
            root["class"], root["groups"]["encoder"], root["groups"]["fit"]["values"]
        )


def encoder_facts(values: Mapping[str, Json]) -> Facts:
    """From the JSON values of a feature map's state."""
    settings = dict(values["settings"]["quantizer"])
    name = settings.pop("name").title().replace("-", "")
    arguments = ", ".join(f"{key}={value!r}" for key, value in sorted(settings.items()))
    facts = {"components": values["n_components"], "quantizer": f"{name}({arguments})"}
    if values.get("kind") == "learned":
        ranked = sorted(values["importances"].items(), key=lambda item: -item[1])
        kernel = "learned" if values["projection"] == "learned" else "fixed (learning did not help)"
        return facts | {"kernel": kernel, "importances": dict(ranked)}
    return facts | {
        "kernel": values["settings"]["kernel"],
        "gamma": values["gamma"],
        "projection": values["projection"],
    }


def _columns(encoder: Description) -> int:
    return encoder["values"].get("columns") or encoder["arrays"]["center"]["shape"][0]


def _model_facts(name: str, encoder: Description, fit: Json) -> Facts:
    if name == "Reference":
        return {"model": name, "rows": fit["rows"], **encoder_facts(encoder["values"])}
    schema = encoder["values"]["schema"]
    return {
        "model": name,
        "columns": _columns(encoder),
        "target": schema and schema["target"] and schema["target"]["name"],
        "classes": fit.get("classes"),
        **encoder_facts(encoder["values"]),
        "alpha": fit.get("alpha"),
        "epochs": fit.get("n_iter"),
    }


def store_facts(location: Location, manifest: Manifest) -> Facts:
    with trusting(location, ROOT):
        encoder = encoder_facts(manifest.encoder["values"])
        columns = _columns(manifest.encoder)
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
        shards = [
            name.removesuffix(".json") for name in location.names(f"{RECEIPTS}/{pending.name}")
        ]
        done = [manifest.span(pending, int(shard)) for shard in shards if shard.isdigit()]
        facts["pending_rows"] = pending.stop - pending.start
        facts["pending_rows_written"] = sum(stop - start for start, stop in done)
    return facts
