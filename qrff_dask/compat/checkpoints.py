"""Checkpoints of release 1, which had a different solver. A fit resumes from their weights."""

from typing import NamedTuple, Self

import numpy as np

from qrff_dask.data.digests import digest
from qrff_dask.engine.rows import graph_over, lazy_slices
from qrff_dask.maps.saving import State
from qrff_dask.native.hashing import mix
from qrff_dask.solvers.data import TrainingData
from qrff_dask.solvers.partitions import CodedRows, compute_quietly, concatenate


class Release1Checkpoint(NamedTuple):
    """The state of a fit after a whole number of `epochs`.

    `weights` are (outputs, p + 1), for standardized targets. `identity` depends on `replicas`.
    """

    identity: str
    replicas: int
    weights: np.ndarray
    alpha: float
    epochs: int
    history: list[dict[str, float]]

    @classmethod
    def from_saved(cls, state: State) -> Self | None:
        """Return None if the checkpoint is from a later release."""
        if "lanes" not in state:
            return None
        epochs = state["round"] // state["turns"]
        return cls(
            identity=state["identity"],
            replicas=state["lanes"],
            weights=state["average"],
            alpha=state["alpha"],
            epochs=epochs,
            history=[entry for entry in state["history"] if entry["epoch"] <= epochs],
        )

    def digest_rows(self, data: TrainingData) -> str:
        """Return the digest that release 1 would make of these rows, computed on the workers."""
        store, columns = data.source.store, (None if data.y_in_store else data.y, data.weights)
        graph = graph_over(data.source.rows, *columns)
        if store is not None:
            seals = [run.seals for run in store.manifest.runs]
            y, weights = lazy_slices(0, len(data), *columns)
            span, y = [store.span.start, store.span.stop], True if data.y_in_store else y
            tasks = [graph.add(_digest, seals, span, y, weights)] * self.replicas
        else:
            blocks = []
            for size, first, codes in data.source.code_blocks():
                beside = lazy_slices(first, first + size, *columns)
                blocks.append(graph.add(CodedRows, codes, *beside, np.arange(first, first + size)))
            tasks = [
                graph.add(_digest_shares, *(graph.add(_share, b, i, self.replicas) for b in blocks))
                for i in range(self.replicas)
            ]
        return digest(compute_quietly(graph, tasks))


def _share(block: CodedRows, replica: int, replicas: int) -> CodedRows:
    shifts = (mix(block.numbers // replicas, 0) % np.uint64(replicas)).astype(np.int64)
    return block.take((block.numbers + shifts) % replicas == replica)


def _digest_shares(*shares: CodedRows) -> str:
    return _digest(*concatenate(*shares))


def _digest(*parts: object) -> str:
    return digest(
        *(p.astype(str) if isinstance(p, np.ndarray) and p.dtype == object else p for p in parts)
    )
