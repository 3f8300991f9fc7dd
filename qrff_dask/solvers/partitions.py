"""The rows of a fit, divided among the workers and shuffled in buffers of bounded size.

Each task of a fit owns one partition of the rows, which stays on its worker. SGD draws that
partition one buffer at a time. For sorted rows to reach a buffer in their true proportions, the
input is cut into stripes, and a buffer takes one unit from every stripe. A unit is a chunk of a
store, or else a single row. Every row is drawn once in an epoch.
"""

import operator
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.data.digests import digest
from qrff_dask.data.sampler import Sampler
from qrff_dask.data.targets import Targets
from qrff_dask.engine.events import Stage, silenced
from qrff_dask.engine.graph import Graph, inline_task, share_value
from qrff_dask.engine.rows import graph_over, lazy_slices, split_range
from qrff_dask.engine.scheduler import resources
from qrff_dask.native.hashing import mix
from qrff_dask.solvers.data import TrainingData
from qrff_dask.store.read.reader import StoreReader
from qrff_dask.store.write.activity import publishing_progress

MIN_BUFFER_ROWS = 256
_MIN_AUTO_PARTITION_ROWS = 4096  # Fewer rows do not repay a task, unless `n_jobs` asks for it.
_MIN_REPLICA_ROWS = 2**17  # Averaging replicas that step through fewer rows loses too much.
_TARGET_BLOCK_ROWS = 2**20
_ROWS_READ_PER_SAMPLED = 3  # A store gives whole chunks, whose rows may be much alike.

# The largest buffer, and the largest partition kept in memory, in multiples of a task's budget.
_MAX_BUFFER_BLOCKS = 2
_MAX_CACHED_BLOCKS = 4


class CodedRows(NamedTuple):
    """The codes, targets and weights of some rows, each of which may be None, and their numbers."""

    codes: np.ndarray | None
    y: np.ndarray | None
    weights: np.ndarray | None
    numbers: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "CodedRows":
        codes, y, weights = (None if part is None else part[chosen] for part in self[:-1])
        return CodedRows(codes, y, weights, self.numbers[chosen])

    def checked(self, targets: Targets | None) -> "CodedRows":
        """Return the rows with y and the weights in the form that solvers take."""
        if targets is None or self.y is None:
            return self
        return CodedRows(
            self.codes, *targets.check(self.y, self.weights, self.numbers), self.numbers
        )


def concatenate(*parts: CodedRows) -> CodedRows:
    if len(parts) == 1:
        return parts[0]
    codes, y, weights = (
        None if column[0] is None else np.concatenate(column)
        for column in zip(*(part[:-1] for part in parts), strict=True)
    )
    return CodedRows(codes, y, weights, np.concatenate([part.numbers for part in parts]))


class Buffer(NamedTuple):
    """Some `rows`, whose codes are `codes[indices]`. That spares copying them."""

    codes: np.ndarray
    indices: np.ndarray
    rows: CodedRows

    @classmethod
    def from_rows(cls, *parts: CodedRows) -> Self:
        rows = concatenate(*parts)
        assert rows.codes is not None
        return cls(rows.codes, np.arange(len(rows.numbers)), rows._replace(codes=None))

    def copy(self, chosen: np.ndarray | slice = slice(None)) -> CodedRows:
        return self.rows.take(chosen)._replace(codes=self.codes[self.indices[chosen]])


class PartitionPlan(NamedTuple):
    """How many `partitions` there are, and how many `buffers` each has.

    SGD trains so many `replicas` of the weights at once. Where a partition is smaller than a
    buffer should be, it draws `merged` partitions together.
    """

    partitions: int
    buffers: int
    merged: int
    replicas: int

    @classmethod
    def for_data(cls, data: TrainingData, n_jobs: int | None, buffer_rows: int) -> Self:
        """Plan for this scheduler. A negative `n_jobs` counts back from all of its threads."""
        n, available = len(data), resources()
        if n_jobs is None or n_jobs < 0:
            count = min(available.threads + 1 + (n_jobs or -1), n // _MIN_AUTO_PARTITION_ROWS)
        else:
            count = min(n_jobs, n // MIN_BUFFER_ROWS)
        room = _MAX_BUFFER_BLOCKS * available.block_bytes // data.source.map.coder.bytes_per_row
        return cls.for_rows(n, max(1, count), max(1, min(buffer_rows, room)))

    @classmethod
    def for_rows(cls, n: int, partitions: int, buffer_rows: int) -> Self:
        return cls(
            partitions=partitions,
            buffers=-(-n // (partitions * buffer_rows)),
            merged=max(1, min(partitions, buffer_rows * partitions // n)),
            replicas=max(1, min(partitions, n // _MIN_REPLICA_ROWS)),
        )

    @property
    def draws(self) -> int:
        """The number of buffers that SGD steps through in an epoch."""
        return -(-self.partitions // self.merged) * self.buffers

    @property
    def rounds(self) -> int:
        """The number of rounds in an epoch. In a round, each replica steps through one buffer."""
        return -(-self.draws // self.replicas)


@dataclass(frozen=True)
class Stripes:
    """Assigns the rows `span`, in units of `unit_rows`, to partitions and their buffers.

    A stripe has one unit for every buffer of every partition. A partition owns a run of
    neighbouring units in each stripe, at a random offset.
    """

    span: range
    unit_rows: int
    partitions: int
    buffers: int

    def owners(self, rows: np.ndarray) -> np.ndarray:
        """Return the partition of each of these rows of the input."""
        units = (rows + self.span.start) // self.unit_rows - self.span.start // self.unit_rows
        stripes, positions = np.divmod(units, self._length)
        return (positions - _offsets(stripes, 0, self._length)) % self._length // self.buffers

    def units(self, partition: int, buffers: np.ndarray, seed: int) -> np.ndarray:
        """Return the sorted units of some buffers. Each seed groups a partition's units anew."""
        first, end = self.span.start // self.unit_rows, -(-self.span.stop // self.unit_rows)
        stripes = np.arange(-(-(end - first) // self._length))[:, None]
        starts = partition * self.buffers + _offsets(stripes, 0, self._length)
        positions = starts + (buffers + _offsets(stripes, seed + 1, self.buffers)) % self.buffers
        units = (first + stripes * self._length + np.sort(positions % self._length)).ravel()
        return units[units < end]

    def rows(self, units: np.ndarray) -> tuple[np.ndarray, slice]:
        """Return the input's rows in these units, and where they lie among all the units' rows."""
        rows = (units[:, None] * self.unit_rows + np.arange(self.unit_rows)).ravel()
        rows -= self.span.start
        inside = slice(*np.searchsorted(rows, [0, len(self.span)]))
        return rows[inside], inside

    @property
    def _length(self) -> int:
        return self.partitions * self.buffers


def _offsets(stripes: np.ndarray, seed: int, count: int) -> np.ndarray:
    return (mix(stripes, seed) % np.uint64(count)).astype(np.int64)


@dataclass(frozen=True)
class Partition:
    """One task's share of the rows.

    `given` has what no store holds. Unless everything is `cached` in memory, the store's arrays
    that `streamed` names are read at each draw.
    """

    stripes: Stripes
    number: int
    given: CodedRows | None
    cached: CodedRows | None = None
    reader: StoreReader | None = None
    streamed: tuple[str, ...] = ()
    targets: Targets | None = None

    def __sizeof__(self) -> int:
        """Report the arrays' size, which Dask weighs when it places a task or spills."""
        parts = (part for part in (self.given, self.cached) if part)
        return sum({id(a): a.nbytes for part in parts for a in part if a is not None}.values())

    def draw(self, buffer: int, seed: int) -> Buffer:
        """Return one buffer. Those of one seed hold every row of the partition once."""
        if self.cached is not None and self.stripes.buffers == 1:
            return Buffer.from_rows(self.cached)
        units = self.stripes.units(self.number, np.array([buffer]), seed)
        if self.cached is not None:
            assert self.cached.codes is not None
            indices = np.searchsorted(self.cached.numbers, self.stripes.rows(units)[0])
            return Buffer(
                self.cached.codes, indices, self.cached._replace(codes=None).take(indices)
            )
        assert self.reader is not None
        rows = self._read(units)
        following = np.arange(buffer + 1, min(buffer + 2, self.stripes.buffers))
        units = self.stripes.units(self.number, following, seed)
        self.reader.prefetch(self.streamed, units, self.number)
        return Buffer.from_rows(rows)

    def load(self) -> "Partition":
        """Return the partition with all its rows in memory, so that the store is read only once."""
        units = self.stripes.units(self.number, np.arange(self.stripes.buffers), 0)
        return replace(self, cached=self._read(units))

    def _read(self, units: np.ndarray) -> CodedRows:
        assert self.reader is not None
        numbers, inside = self.stripes.rows(units)
        stored = {name: self.reader.chunks(name, units)[inside] for name in self.streamed}
        rows = CodedRows(None, None, None, numbers)
        if self.given is not None:
            rows = self.given.take(np.searchsorted(self.given.numbers, numbers))
        if "targets" in stored:
            rows = rows._replace(y=stored["targets"]).checked(self.targets)
        return rows._replace(codes=stored["codes"])


@dataclass(frozen=True)
class Partitions:
    """The client's handle on all partitions. In a task, each of `parts` becomes a `Partition`."""

    rows: int
    plan: PartitionPlan
    parts: list[Argument]

    def buffer(self, graph: Graph, draw: int, seed: int) -> tuple[Argument, int]:
        """Return one of an epoch's `draws` as a task's argument, and the slot to run it in."""
        count, buffers, merged, _ = self.plan
        group, buffer = divmod(draw, buffers)
        members = np.random.default_rng(seed).permutation(count) if merged > 1 else range(count)
        numbers = sorted(map(int, members[group * merged : (group + 1) * merged]))
        if len(numbers) == 1:
            return inline_task(Partition.draw, self.parts[numbers[0]], buffer, seed), numbers[0]
        # Each owner draws its own part, or one worker would end up with a copy of every partition.
        drawn = [graph.add(_draw, self.parts[i], buffer, seed, slot=i) for i in numbers]
        return inline_task(Buffer.from_rows, *drawn), numbers[0]

    def sample(self, graph: Graph, seed: int, size: int) -> Argument:
        """Add tasks that draw a sample, as `CodedRows` in a random order."""
        draws = self.plan.draws
        needed = min(draws, -(-_ROWS_READ_PER_SAMPLED * size * draws // self.rows))
        buffers = (self.buffer(graph, draw, seed) for draw in range(needed))
        parts = [graph.add(_sample, buffer, seed, size, slot=slot) for buffer, slot in buffers]
        return graph.add(_sample, inline_task(Buffer.from_rows, *parts), seed, size)

    def digest(self) -> str:
        """Return a digest of all that the partitions hold and did not read from a store."""
        graph = Graph()
        tasks = [graph.add(_digest, part, slot=i) for i, part in enumerate(self.parts)]
        return digest(compute_quietly(graph, tasks))


def compute_quietly(graph: Graph, tasks: list[Argument], *, keep: bool = False) -> list:
    """Run a graph that is too short to show its progress."""
    with silenced(), Stage("", None) as stage:
        return graph.compute(tasks, stage, keep=keep)


def _draw(partition: Partition, buffer: int, seed: int) -> CodedRows:
    return partition.draw(buffer, seed).copy()


def _sample(buffer: Buffer, seed: int, size: int) -> CodedRows:
    """Sample the rows that have a weight, or all the rows if none has."""
    weights, candidates = buffer.rows.weights, np.arange(len(buffer.indices))
    if weights is not None and weights.any():
        candidates = np.flatnonzero(weights)
    return buffer.copy(candidates[Sampler(seed).first(buffer.rows.numbers[candidates], size)])


def _digest(partition: Partition) -> str:
    return digest(*(partition.given or ()))


@contextmanager
def partitioned(data: TrainingData, plan: PartitionPlan) -> Iterator[Partitions]:
    """Put the rows on the workers, without passing codes or lazy targets through this process."""
    store = data.source.store
    with ExitStack() as stack:
        stack.enter_context(publishing_progress(data.source.location))
        if store is None:
            stripes = Stripes(range(len(data)), 1, plan.partitions, plan.buffers)
            parts = _encode_partitions(data, stripes)
        else:
            stripes = Stripes(store.span, store.manifest.chunk_rows, plan.partitions, plan.buffers)
            parts = _open_partitions(data, stripes, stack.enter_context(store.reader().caching()))
        yield Partitions(len(data), plan, parts)


def _encode_partitions(data: TrainingData, stripes: Stripes) -> list[Argument]:
    graph, blocks = graph_over(data.source.rows, data.y, data.weights), []
    for size, first, codes in data.source.code_blocks():
        beside = lazy_slices(first, first + size, data.y, data.weights)
        arguments = codes, *beside, range(first, first + size), data.targets, stripes
        blocks.append(graph.add(_encode, *arguments, count=size))
    parts = [
        graph.add(_keep, stripes, i, _collect(graph, blocks, i), slot=i)
        for i in range(stripes.partitions)
    ]
    with Stage("encode", len(data)) as stage:
        return graph.compute(parts, stage, keep=True)


def _open_partitions(data: TrainingData, stripes: Stripes, reader: StoreReader) -> list[Argument]:
    given = None if data.y_in_store else data.y, data.weights
    graph, blocks, available = graph_over(*given), [], resources()
    for start, stop in split_range(0, len(data), _TARGET_BLOCK_ROWS) if any(given) else ():
        beside = lazy_slices(start, stop, *given)
        blocks.append(graph.add(_split, None, *beside, range(start, stop), data.targets, stripes))
    room = _MAX_CACHED_BLOCKS * available.block_bytes * min(stripes.partitions, available.threads)
    cache = len(data) * data.source.map.coder.bytes_per_row <= room
    streamed = ("codes", "targets") if data.y_in_store else ("codes",)
    access, parts = (share_value(reader), streamed, share_value(data.targets)), []
    for i in range(stripes.partitions):
        own = _collect(graph, blocks, i) if blocks else None
        parts.append(graph.add(_open, cache, stripes, i, own, None, *access, slot=i))
    return compute_quietly(graph, parts, keep=True)


def _split(
    codes: np.ndarray | None,
    y: np.ndarray | None,
    weights: np.ndarray | None,
    numbers: range,
    targets: Targets | None,
    stripes: Stripes,
) -> list[CodedRows]:
    """Check a block, and return the rows that each partition owns of it."""
    block = CodedRows(codes, y, weights, np.arange(numbers.start, numbers.stop)).checked(targets)
    if stripes.partitions == 1:
        return [block]
    owners = stripes.owners(block.numbers)
    ends = np.cumsum(np.bincount(owners, minlength=stripes.partitions))
    return [block.take(own) for own in np.split(np.argsort(owners, kind="stable"), ends[:-1])]


def _encode(*arguments: Argument) -> list[CodedRows]:
    """Call `_split` under the name that Dask's dashboard should show for the task."""
    return _split(*arguments)


def _collect(graph: Graph, blocks: list[Argument], partition: int) -> Argument:
    """Gather one partition's rows from all the blocks, moving no others between workers."""
    return inline_task(
        concatenate, *(graph.add(operator.getitem, block, partition) for block in blocks)
    )


def _keep(stripes: Stripes, number: int, rows: CodedRows) -> Partition:
    return Partition(stripes, number, given=rows, cached=rows)


def _open(cache: bool, *fields: Argument) -> Partition:
    return Partition(*fields).load() if cache else Partition(*fields)
