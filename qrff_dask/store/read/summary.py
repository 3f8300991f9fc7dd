"""The summary of a store or a model that `qrff info` shows.

It is made from the root document, without loading the encoder. Keep the imports light, since the
command should answer at once.
"""

from collections.abc import Mapping

from qrff_dask.aliases import Description, Json
from qrff_dask.store.format.documents import (
    CHECKPOINT,
    MODEL,
    ROOT,
    GroupDescription,
    not_a_model,
    read_kind,
    read_root,
    reporting_damage,
)
from qrff_dask.store.format.manifest import Manifest
from qrff_dask.store.format.shards import shards_with_receipts
from qrff_dask.store.location.base import Location


def summarize(location: Location) -> Description:
    """Return the summary of a saved model, or of a store, which may be unfinished."""
    if read_kind(location) != MODEL:
        return summarize_store(location, Manifest.read(location))
    root = read_root(location, MODEL)
    with reporting_damage(location, "The model"):
        name, groups = root["class"], root["groups"]
        if name == CHECKPOINT or "encoder" not in groups:
            raise not_a_model(location, name)
        return _summarize_model(name, groups["encoder"], groups["fit"]["values"])


def summarize_store(location: Location, manifest: Manifest) -> Description:
    """Return the summary of a store, with the progress of any write that is not committed."""
    with reporting_damage(location, ROOT):
        encoder = summarize_encoder(manifest.encoder["values"])
        n_columns = _count_columns(manifest.encoder)
    targets, pending = manifest.targets, manifest.pending
    summary = {
        "path": location.url,
        "format_version": manifest.format_version,
        "complete": bool(manifest.runs),
        "rows": manifest.rows,
        "columns": n_columns,
        **encoder,
        "bytes_per_row": manifest.bytes_per_row,
        "codes_bytes": manifest.rows * manifest.bytes_per_row,
        "float32_bytes": manifest.rows * 4 * encoder["components"],
        "shards": -(-manifest.rows // manifest.shard_rows),
        "targets": targets and ("text" if targets.labels else targets.dtype),
        "labels": manifest.labels,
    }
    if pending:
        shards = shards_with_receipts(location, pending)
        written = [manifest.rows_in_shard(pending, shard) for shard in shards]
        summary["pending_rows"] = pending.stop - pending.start
        summary["pending_rows_written"] = sum(stop - start for start, stop in written)
    return summary


def summarize_encoder(values: Mapping[str, Json]) -> Description:
    """Return the summary of an encoder, given the JSON values of its feature map's state."""
    settings = dict(values["settings"]["quantizer"])
    class_name = settings.pop("name").title().replace("-", "")
    arguments = ", ".join(f"{key}={value!r}" for key, value in sorted(settings.items()))
    summary = {"components": values["n_components"], "quantizer": f"{class_name}({arguments})"}
    if values.get("kind") == "learned":
        ranked = sorted(values["importances"].items(), key=lambda item: -item[1])
        kernel = "learned" if values["projection"] == "learned" else "fixed (learning did not help)"
        return summary | {"kernel": kernel, "importances": dict(ranked)}
    return summary | {
        "kernel": values["settings"]["kernel"],
        "gamma": values["gamma"],
        "projection": values["projection"],
    }


def _summarize_model(name: str, encoder: GroupDescription, fit: Json) -> Description:
    if name == "Reference":
        return {"model": name, "rows": fit["rows"], **summarize_encoder(encoder["values"])}
    schema = encoder["values"]["schema"]
    return {
        "model": name,
        "columns": _count_columns(encoder),
        "target": schema and schema["target"] and schema["target"]["name"],
        "classes": fit.get("classes"),
        **summarize_encoder(encoder["values"]),
        "alpha": fit.get("alpha"),
        "epochs": fit.get("n_iter"),
    }


def _count_columns(encoder: GroupDescription) -> int:
    """Return the width of X. A learned map states it, and a random one has a centre for each."""
    values = encoder["values"]
    if values.get("typed_columns"):
        return values["schema"]["width"]
    return values.get("columns") or encoder["arrays"]["center"]["shape"][0]
