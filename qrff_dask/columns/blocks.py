"""The lazy arrays of a reading: one task converts a part, and small ones cut blocks from it."""

import dataclasses
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from qrff_dask.columns import inputs
from qrff_dask.columns.building import Reading
from qrff_dask.columns.conversion import Compact
from qrff_dask.columns.inputs import Matrix, Span
from qrff_dask.columns.matching import select
from qrff_dask.columns.parts import Part, load_all
from qrff_dask.columns.texts import as_text
from qrff_dask.engine.mapping import lazy_array
from qrff_dask.engine.rows import spans


class Blocks:
    """Makes arrays with a row for each of X's, all chunked alike."""

    def __init__(self, reading: Reading) -> None:
        self.scan, self.conversion = reading.scan, reading.conversion
        self.schema = reading.schema
        self._parts = [
            (part.arguments(), rows)
            for part, rows in zip(self.scan.parts, self.scan.found.rows, strict=True)
            if rows
        ]
        self._converted = self._for_each_part("parse", self.conversion.convert)

    def features(self) -> da.Array:
        meta = np.empty((0, 0), self.conversion.dtype)
        empty = meta if self.conversion.index_base is None else scipy.sparse.csr_array(meta)
        view = self.schema.feature_view if self.schema.columns else None
        tail = (self.conversion.width,)
        return self._array("features", self._converted, empty, tail, _features, view)

    def targets(self, *, paired: bool) -> da.Array | None:
        """If `paired` they come from the tasks that parse X, and otherwise are parsed alone."""
        if not self.conversion.labelling:
            return None
        meta = np.empty(0, self.conversion.labelling.dtype)
        if paired:
            return self._array("targets", self._converted, meta, (), _targets)
        alone = self._for_each_part("parse-targets", self.conversion.convert_targets)
        return self._array("targets", alone, meta, (), _rows)

    def columns(self) -> da.Array | None:
        """The typed columns, from the tasks that parse X."""
        if not self.schema.columns:
            return None
        tail = (len(self.schema.columns),)
        return self._array("columns", self._converted, np.empty((0, 0)), tail, _features, None)

    def spellings(self, names: Sequence[str]) -> da.Array:
        """Any columns of a table, as text."""
        tasks = self._for_each_part("parse-text", _Spelling(tuple(names)))
        return self._array("text", tasks, np.empty((0, 0), object), (len(names),), _rows)

    def _for_each_part(self, label: str, work: Callable[[Part, Span, int], object]) -> list[Task]:
        # A fresh name, since Dask would serve an earlier read's blocks under the same one.
        name = f"{label}-{uuid.uuid4().hex}"
        return [
            Task((name, number), work, *arguments, rows)
            for number, (arguments, rows) in enumerate(self._parts)
        ]

    def _array(
        self,
        label: str,
        sources: list[Task],
        meta: Matrix,
        tail: tuple[int, ...],
        cut: Callable[..., Any],
        *more: object,
    ) -> da.Array:
        """Its blocks are `cut(result, rows, *more)` of each of the `sources`."""
        name, heights = f"{label}-{uuid.uuid4().hex}", list[int]()
        tasks: dict[Key, Task] = {source.key: source for source in sources}
        for source, (_, rows) in zip(sources, self._parts, strict=True):
            for start, stop in spans(0, rows, self._height(rows)):
                key: Key = (name, len(heights), *(0 for _ in tail))
                tasks[key] = Task(key, cut, TaskRef(source.key), slice(start, stop), *more)
                heights.append(stop - start)
        chunks = (tuple(heights), *((size,) for size in tail))
        return lazy_array(name, tasks, chunks, meta, *(item.graph for item in self.scan.inputs))

    def _height(self, rows: int) -> int:
        """Of a part's blocks. One-hot columns can make X far larger than the text."""
        if self.conversion.columns is None:
            return rows
        size = rows * self.conversion.width * np.dtype(self.conversion.dtype).itemsize
        return -(-rows // max(1, -(-size // inputs.CHUNK_BYTES)))


def _features(part: Compact, rows: slice, view: Callable | None) -> Matrix:
    block = part.features[rows]
    if view:
        return view(block)
    return np.ascontiguousarray(block) if isinstance(block, np.ndarray) else block


def _targets(part: Compact, rows: slice) -> np.ndarray:
    assert part.targets is not None
    return part.targets[rows]


def _rows(part: np.ndarray, rows: slice) -> np.ndarray:
    return part[rows]


@dataclasses.dataclass(frozen=True)
class _Spelling:
    """Loads the named columns of a part, whether or not they are among those that were scanned."""

    names: tuple[str, ...]

    def __call__(self, part: Part, span: Span, rows: int) -> np.ndarray:
        input = part.input
        # The keys must differ from the name of the target, which may lie elsewhere.
        places = {f"\0{n}": input.names.index(select(n, input, "keep")[0]) for n in self.names}
        part = part._replace(positions={**part.positions, **places})
        content, used = load_all(part, span, places, (), matrix=False)
        input.origin.check()
        texts = [as_text(content.columns[f"\0{name}"].column) for name in self.names]
        return np.column_stack([text.to_numpy(zero_copy_only=False) for text in texts])[used]
