"""What a sample of the rows shows before training."""

from typing import NamedTuple

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.maps.coder import Decoder
from qrff_dask.native.hashing import mix
from qrff_dask.solvers.sgd import preconditioner
from qrff_dask.solvers.sgd.partitions import Partitions
from qrff_dask.solvers.sgd.preconditioner import SAMPLE_ROWS, Covariance, Effort, Probes, Sketch
from qrff_dask.solvers.sgd.shuffling import Buffer, Columns, joined

_PART_ROWS = 1024  # The sample is sketched in parts, and one more tests the result.
_SKETCHING_TASKS = 4
_DRAWN_PER_ROW = 3  # A store gives whole chunks, so the sample is a few rows of many.
_FEWEST_PART_ROWS = 64
_DECODED_BLOCKS = 4  # The most that a part takes decoded, in a task's budgets.


class Pilot(NamedTuple):
    """`top` and `trace` are the preconditioned `stiffness`. The rest is of the sampled rows."""

    covariance: Covariance
    top: float
    trace: float
    y: np.ndarray
    weights: np.ndarray


def draw_sample(
    graph: Graph, partitions: Partitions, seed: int, size: int = SAMPLE_ROWS
) -> Argument:
    """A task that gives `Columns` in a random order, without the rows that have no weight."""
    draws = partitions.division.draws
    wanted = min(draws, -(-_DRAWN_PER_ROW * size * draws // partitions.rows))
    buffers = (partitions.buffer(graph, draw, seed) for draw in range(wanted))
    picks = [graph.add(_pick, buffer, seed, size, slot=slot) for buffer, slot in buffers]
    return graph.add(_sample, seed, size, *picks)


def run_pilot(
    partitions: Partitions,
    decoder: Decoder,
    seed: int,
    effort: Effort,
    known: Covariance | None = None,
) -> Pilot:
    """A `known` covariance is only tested against these rows."""
    graph, shared, have = Graph(), share(decoder), resources()
    room = _DECODED_BLOCKS * have.block_bytes // (4 * decoder.n_components)
    height = max(_FEWEST_PART_ROWS, min(room, _PART_ROWS))
    size = effort.rows * height // _PART_ROWS
    sample, covariance = draw_sample(graph, partitions, seed, size + height), share(known)
    if known is None:
        probes = graph.add(_probes, shared, sample, min(effort.rank, max(room, height)))
        starts = range(0, min(size, partitions.rows), height)
        calls = [(0, (shared, sample, start, height, probes)) for start in starts]
        sketch = graph.fold(_sketch, calls, preconditioner.add_sketches, _SKETCHING_TASKS)
        covariance = graph.add(preconditioner.covariance_from, probes, sketch)
    result = graph.add(_pilot, shared, sample, height, covariance, count=1)
    with Stage("precondition", 1, "steps") as stage:
        return graph.compute([result], stage)[0]


def _lowest(columns: Columns, seed: int, size: int) -> np.ndarray:
    """A choice by the rows' numbers, which so does not depend on how they were dealt."""
    order = np.argsort(mix(columns.rows, seed + 1))
    if columns.weights is not None and columns.weights.any():
        order = order[columns.weights[order] > 0]
    return order[:size]


def _pick(buffer: Buffer, seed: int, size: int) -> Columns:
    return buffer.copied(_lowest(buffer.columns, seed, size))


def _sample(seed: int, size: int, *picks: Columns) -> Columns:
    whole = joined(*picks)
    return whole.take(_lowest(whole, seed, size))


def _decoded(decoder: Decoder, sample: Columns, part: slice) -> np.ndarray:
    assert sample.codes is not None
    return decoder.decode(sample.codes[part])


def _probes(decoder: Decoder, sample: Columns, rank: int) -> Probes:
    return preconditioner.probes_from(_decoded(decoder, sample, slice(rank)), rank)


def _sketch(decoder: Decoder, sample: Columns, start: int, height: int, probes: Probes) -> Sketch:
    return preconditioner.sketch(_decoded(decoder, sample, slice(start, start + height)), probes)


def _pilot(decoder: Decoder, sample: Columns, height: int, covariance: Covariance) -> Pilot:
    assert sample.y is not None
    top, trace = preconditioner.stiffness(
        covariance, _decoded(decoder, sample, slice(-height, None))
    )
    y, weights = sample.y[:SAMPLE_ROWS], sample.take(slice(SAMPLE_ROWS)).weights
    if weights is None or not weights.any():
        weights = np.ones(len(y))
    return Pilot(covariance=covariance, top=top, trace=trace, y=y, weights=weights)
