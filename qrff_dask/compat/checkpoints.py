"""Checkpoints of release 1, which are taken up from their weights."""

from typing import NamedTuple, Self

import numpy as np

from qrff_dask.data.digests import digest
from qrff_dask.engine.events import Stage, silenced
from qrff_dask.engine.rows import graph_over, pieces
from qrff_dask.maps.saving import State
from qrff_dask.native.hashing import mix
from qrff_dask.solvers.sgd.shuffling import Columns, joined
from qrff_dask.solvers.training import Training


class EarlierFit(NamedTuple):
    """`weights` are (outputs, p + 1), for standardized targets, after so many whole `epochs`.

    Its `identity` depends on the number of `replicas`.
    """

    identity: str
    replicas: int
    seed: int
    weights: np.ndarray
    alpha: float
    epochs: int
    history: list[dict[str, float]]

    @classmethod
    def from_state(cls, state: State) -> Self:
        epochs = state["round"] // state["turns"]
        return cls(
            identity=state["identity"],
            replicas=state["lanes"],
            seed=state["seed"],
            weights=state["average"],
            alpha=state["alpha"],
            epochs=epochs,
            history=[entry for entry in state["history"] if entry["epoch"] <= epochs],
        )

    def rows_identity(self, data: Training) -> str:
        """The digest that release 1 would make of these rows, computed on the workers."""
        store, columns = data.source.store, (None if data.stored_y else data.y, data.weights)
        graph = graph_over(data.source.rows, *columns)
        if store is not None:
            seals = [run.seals for run in store.manifest.runs]
            y, weights = pieces(0, len(data), *columns)
            span, y = [store.span.start, store.span.stop], True if data.stored_y else y
            tasks = [graph.add(_digest, seals, span, y, weights)] * self.replicas
        else:
            blocks = []
            for size, first, codes in data.source.code_blocks():
                beside = pieces(first, first + size, *columns)
                blocks.append(graph.add(Columns, codes, *beside, np.arange(first, first + size)))
            tasks = [
                graph.add(_digest_shares, *(graph.add(_share, b, i, self.replicas) for b in blocks))
                for i in range(self.replicas)
            ]
        with silenced(), Stage("", None) as stage:
            return digest(graph.compute(tasks, stage))


def _share(block: Columns, replica: int, replicas: int) -> Columns:
    shifts = (mix(block.rows // replicas, 0) % np.uint64(replicas)).astype(np.int64)
    return block.take((block.rows + shifts) % replicas == replica)


def _digest_shares(*shares: Columns) -> str:
    return _digest(*joined(*shares))


def _digest(*parts: object) -> str:
    return digest(
        *(p.astype(str) if isinstance(p, np.ndarray) and p.dtype == object else p for p in parts)
    )
