"""The training rows in their compact form, which workers hold whole or a buffer at a time."""

import math

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.encoders.survey import LearningInput
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import share_value
from qrff_dask.maps.learned.raw import RawSample
from qrff_dask.maps.learned.sample import CompactRows, Goal
from qrff_dask.maps.learned.variables import Variables

# These suit a worker of 1 GiB. They are fixed, because a seed must give one map on any cluster.
MAX_RESIDENT_BYTES = 2**27
_BUFFER_BYTES = 2**25
_STRIPES = 16


class Buffers:
    """The training rows, cut into `count` buffers. A single one is read once and then kept.

    Otherwise the input is cut into stripes, and a buffer takes one chunk from each. Every row is so
    drawn once an epoch, and sorted rows arrive mixed.
    """

    def __init__(self, data: LearningInput, variables: Variables, goal: Goal) -> None:
        self._data, self._shared = data, (goal, share_value(variables), data.validation.seed)
        targets = 1 if goal.loss.task == "classify" else goal.outputs
        size = len(data.rows) * (variables.row_bytes + 4 * targets + 4)
        self.count = 1 if size <= MAX_RESIDENT_BYTES else math.ceil(size / _BUFFER_BYTES)
        self._latest: tuple[int, list[Argument]] | None = None

    def parts(self, index: int, stage: Stage) -> list[Argument]:
        """Return arguments that become a buffer's `CompactRows`. Indices run across epochs."""
        index = index if self.count > 1 else 0
        if self._latest is None or self._latest[0] != index:
            self._latest, graph = None, self._data.graph()  # The last buffer can now be freed.
            blocks = (block for span in self._spans(index) for _, block in self._data.blocks(*span))
            tasks = [graph.add(_compact, *self._shared, block) for block in blocks]
            self._latest = index, graph.compute(tasks, stage, keep=True)
        return self._latest[1]

    def _spans(self, index: int) -> list[tuple[int, int]]:
        n, chunks = len(self._data.rows), _STRIPES * self.count
        if self.count == 1:
            return [(0, n)]
        epoch, place = divmod(index, self.count)
        rng = np.random.default_rng([self._data.validation.seed, epoch])
        chosen = [s * self.count + int(rng.permutation(self.count)[place]) for s in range(_STRIPES)]
        return [(n * chunk // chunks, n * (chunk + 1) // chunks) for chunk in chosen]


def _compact(goal: Goal, variables: Variables, seed: int, block: RawSample) -> CompactRows:
    """Return the block's training rows, in a random order."""
    rng = np.random.default_rng([seed, *block.numbers[:1].tolist()])
    order = rng.permutation(np.flatnonzero(~block.is_validation))
    return goal.compact(variables, block).take(order).packed(variables)
