"""A shard's receipt, which vouches for each of its chunks, and the error for any damage."""

import json
from contextlib import suppress

from qrff_dask.errors import StoreError
from qrff_dask.store.format.manifest import Manifest, Run
from qrff_dask.store.format.shards import Receipt, chunk_digest, receipt_span, shard_key
from qrff_dask.store.location.base import Location


class Damage(StoreError):
    """A shard or its receipt is not what was written, as opposed to being out of reach."""


def read_receipt(
    location: Location, manifest: Manifest, run: Run, shard: int
) -> tuple[Receipt, str]:
    """A receipt and its seal."""
    span = receipt_span(manifest, run, shard)
    text = location.get(span.key, span.size)
    return receipt_in(text, location, manifest, run, shard), chunk_digest(text or b"")


def receipt_in(
    text: bytes | None, location: Location, manifest: Manifest, run: Run, shard: int
) -> Receipt:
    receipt = {}
    with suppress(ValueError, TypeError):
        receipt = dict(json.loads(text or b""))
    belongs = (receipt.get("run"), receipt.get("shard")) == (run.name, shard)
    belongs &= all(isinstance(receipt.get(name), str) for name in ("input", *manifest.arrays))
    if not belongs or (run.seals and chunk_digest(text or b"") != manifest.seal(run, shard)):
        key = receipt_span(manifest, run, shard).key
        fault = "is missing" if text is None else "is not the one that was written"
        raise damage_to(location, manifest, "codes", shard, f"has a receipt, {key}, that {fault}")
    return receipt


def damage_to(location: Location, manifest: Manifest, array: str, shard: int, what: str) -> Damage:
    return Damage(
        f"Shard {shard} of {location.url} ({shard_key(manifest, array, shard)}) {what}. Run the "
        "write or append that made it again to repair it, or restore it from a copy."
    )
