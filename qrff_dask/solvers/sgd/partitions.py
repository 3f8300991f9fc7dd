"""The rows of one fit, dealt to partitions that stay on the workers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.data.digests import digest
from qrff_dask.engine.events import Stage, silenced
from qrff_dask.engine.graph import Graph, inner
from qrff_dask.engine.rows import graph_over, pieces, spans
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.solvers.sgd.shuffling import Buffer, Check, Columns, Deal, Partition, joined
from qrff_dask.solvers.training import Training
from qrff_dask.store.read.reader import Reader
from qrff_dask.store.write.activity import publishing

_WORTHWHILE_ROWS = 4096  # Fewer rows than this do not repay a task, unless it is asked for.
_FEWEST_ROWS = 256
_REPLICA_ROWS = 2**17  # Averaging replicas that step through fewer rows loses too much.
_TARGET_BLOCK_ROWS = 2**20
_BUFFER_BLOCKS, _KEPT_BLOCKS = 2, 4  # A buffer's and a kept partition's most, in a task's budgets.


class Division(NamedTuple):
    """So many `partitions` of so many `buffers` each.

    SGD steps on `replicas` of the weights at once, and through `joined` partitions at a time
    where one is smaller than a buffer.
    """

    partitions: int
    buffers: int
    joined: int
    replicas: int

    @classmethod
    def of(cls, data: Training, n_jobs: int | None, buffer_rows: int) -> Self:
        """A negative `n_jobs` counts back from all the threads, as in scikit-learn."""
        n, have = len(data), resources()
        if n_jobs is None or n_jobs < 0:
            count = min(have.threads + 1 + (n_jobs or -1), n // _WORTHWHILE_ROWS)
        else:
            count = min(n_jobs, n // _FEWEST_ROWS)
        room = _BUFFER_BLOCKS * have.block_bytes // data.source.map.coder.bytes_per_row
        return cls.for_rows(n, max(1, count), max(1, min(buffer_rows, room)))

    @classmethod
    def for_rows(cls, n: int, count: int, height: int) -> Self:
        """Among `count` partitions, with buffers of about `height` rows."""
        return cls(
            partitions=count,
            buffers=-(-n // (count * height)),
            joined=max(1, min(count, height * count // n)),
            replicas=max(1, min(count, n // _REPLICA_ROWS)),
        )

    @property
    def draws(self) -> int:
        """How many buffers SGD steps through in an epoch."""
        return -(-self.partitions // self.joined) * self.buffers

    @property
    def rounds(self) -> int:
        """In an epoch. Each replica steps through one buffer, and then they are combined."""
        return -(-self.draws // self.replicas)


@dataclass(frozen=True)
class Partitions:
    """Each of `parts` becomes a `Partition` as the argument of a task."""

    rows: int
    division: Division
    parts: list[Argument]

    def buffer(self, graph: Graph, draw: int, seed: int) -> tuple[Argument, int]:
        """One of an epoch's `draws` as a task's argument, and the slot that suits the task."""
        count, buffers, joined, _ = self.division
        group, buffer = divmod(draw, buffers)
        members = np.random.default_rng(seed).permutation(count) if joined > 1 else range(count)
        numbers = sorted(map(int, members[group * joined : (group + 1) * joined]))
        if len(numbers) == 1:
            return inner(Partition.draw, self.parts[numbers[0]], buffer, seed), numbers[0]
        # Drawn by their owners, or one worker would come to keep a copy of every partition.
        drawn = [graph.add(_draw, self.parts[i], buffer, seed, slot=i) for i in numbers]
        return inner(Buffer.of, *drawn), numbers[0]

    def identity(self) -> str:
        """A digest of all that the partitions hold and did not read from a store."""
        graph = Graph()
        tasks = [graph.add(_identity, part, slot=i) for i, part in enumerate(self.parts)]
        with silenced(), Stage("", None) as stage:
            return digest(graph.compute(tasks, stage))


@contextmanager
def partitioned(data: Training, division: Division, check: Check | None) -> Iterator[Partitions]:
    """Neither codes nor targets pass through this process, unless they were here already."""
    store, n = data.source.store, len(data)
    with ExitStack() as stack:
        stack.enter_context(publishing(data.source.location))
        if store is None:
            deal = Deal(range(n), 1, division.partitions, division.buffers)
            parts = _encoded(data, deal, check)
        else:
            deal = Deal(
                store.span, store.manifest.chunk_rows, division.partitions, division.buffers
            )
            parts = _stored(data, deal, check, stack.enter_context(store.reader().caching()))
        yield Partitions(n, division, parts)


def _encoded(data: Training, deal: Deal, check: Check | None) -> list[Argument]:
    graph, blocks = graph_over(data.source.rows, data.y, data.weights), []
    for size, first, codes in data.source.code_blocks():
        beside = pieces(first, first + size, data.y, data.weights)
        blocks.append(graph.add(_encode, codes, *beside, first, size, check, deal, count=size))
    parts = [
        graph.add(_keep, deal, i, _collected(graph, blocks, i), slot=i)
        for i in range(deal.partitions)
    ]
    with Stage("encode", len(data)) as stage:
        return graph.compute(parts, stage, keep=True)


def _stored(data: Training, deal: Deal, check: Check | None, reader: Reader) -> list[Argument]:
    given = None if data.stored_y else data.y, data.weights
    graph, blocks = graph_over(*given), []
    for start, stop in spans(0, len(data), _TARGET_BLOCK_ROWS) if any(given) else ():
        beside = pieces(start, stop, *given)
        blocks.append(graph.add(_deal, None, *beside, start, stop - start, check, deal))
    size = len(data) * data.source.map.coder.bytes_per_row
    fits = size <= _KEPT_BLOCKS * resources().block_bytes * min(
        deal.partitions, resources().threads
    )
    access = share(reader), ("codes", "targets") if data.stored_y else ("codes",), share(check)
    parts = []
    for i in range(deal.partitions):
        own = _collected(graph, blocks, i) if blocks else None
        parts.append(graph.add(_open, deal, i, own, *access, fits, slot=i))
    with silenced(), Stage("", None) as stage:
        return graph.compute(parts, stage, keep=True)


def _collected(graph: Graph, blocks: list[Argument], number: int) -> Argument:
    return inner(joined, *(graph.add(_share, block, number) for block in blocks))


def _deal(
    codes: np.ndarray | None,
    y: np.ndarray | None,
    weights: np.ndarray | None,
    first: int,
    size: int,
    check: Check | None,
    deal: Deal,
) -> list[Columns]:
    block = Columns(codes, y, weights, np.arange(first, first + size)).checked(check)
    if deal.partitions == 1:
        return [block]
    owners = deal.owners(block.rows)
    ends = np.cumsum(np.bincount(owners, minlength=deal.partitions))
    return [block.take(own) for own in np.split(np.argsort(owners, kind="stable"), ends[:-1])]


def _encode(*arguments: Argument) -> list[Columns]:
    """`_deal`, under the name that Dask's dashboard should show."""
    return _deal(*arguments)


def _share(dealt: list[Columns], number: int) -> Columns:
    return dealt[number]


def _keep(deal: Deal, number: int, columns: Columns) -> Partition:
    return Partition(deal, number, given=columns, whole=columns)


def _open(
    deal: Deal,
    number: int,
    given: Columns | None,
    reader: Reader,
    streamed: tuple[str, ...],
    check: Check | None,
    fits: bool,
) -> Partition:
    partition = Partition(deal, number, given=given, reader=reader, streamed=streamed, check=check)
    return partition.loaded() if fits else partition


def _draw(partition: Partition, buffer: int, seed: int) -> Columns:
    return partition.draw(buffer, seed).copied()


def _identity(partition: Partition) -> str:
    return digest(*(partition.given or ()))
