"""`CodeStore`: an open store, or a range of its rows."""

import copy
from functools import partial
from typing import Any, Self

import dask.array
import numpy as np

from qrff_dask.encoder import QuantizedRFF, input_rows
from qrff_dask.engine.events import job
from qrff_dask.engine.inputs import companion_rows, require_rows
from qrff_dask.engine.mapping import map_rows
from qrff_dask.engine.rows import Loadable
from qrff_dask.errors import InputError, whole_number
from qrff_dask.facts import Described
from qrff_dask.readers.table import Table
from qrff_dask.store.documents import CODES, read_group, trusting
from qrff_dask.store.inspection import Report, store_facts, verify
from qrff_dask.store.lease import writing
from qrff_dask.store.location import Location, locate
from qrff_dask.store.manifest import Manifest, Targets
from qrff_dask.store.reader import Reader, read_rows
from qrff_dask.store.targets import describe_targets
from qrff_dask.store.writer import Batch, Mismatch, begin_run, write_run


def open_codes(path: Any, *, storage_options: dict[str, Any] | None = None) -> "CodeStore":
    """Open a complete store. Its shards are checked whenever they are read."""
    return CodeStore(locate(path, storage_options))


class CodeStore(Described):
    """Packed codes in Zarr, with their targets and the `encoder` that made them.

    Get one from `write_codes` or `open_codes`. A handle sees the rows that the store had when it
    was opened, and those that it appends itself. `store[a:b]` is a handle on some of them.
    """

    def __init__(self, location: Location) -> None:
        if not isinstance(location, Location):
            raise InputError("Open a store with open_codes(path).")
        self._location = location
        self._manifest = Manifest.read(location)
        self._manifest.require_complete(location)
        self._range = range(self._manifest.rows)
        self._whole = True
        self.encoder = load_encoder(location, self._manifest)

    @property
    def path(self) -> str:
        """The absolute path or the URL."""
        return self._location.url

    def __len__(self) -> int:
        return len(self._range)

    def __repr__(self) -> str:
        part = "" if self._whole else f"[{self._range.start}:{self._range.stop}]"
        return f"open_codes({self.path!r}){part}"

    def __getitem__(self, rows: slice) -> Self:
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise InputError(
                f"A store takes a range of rows, such as store[1000:5000], got {rows!r}. For "
                "other selections, index store.features()."
            )
        view = copy.copy(self)
        view._range, view._whole = self._range[rows], False
        return view

    def features(self) -> dask.array.Array:
        """The decoded rows, lazily: float32 (rows, n_components)."""
        return self.encoder.decode(self._rows("codes"))

    def targets(self) -> dask.array.Array:
        """The targets as they were given, lazily."""
        rows = self._rows("targets")
        return map_rows("targets", rows, _copy, rows.tail, rows.dtype)

    @job()
    def verify(self) -> Report:
        """Read the whole store. The report is true if it is sound, and lists any `problems`."""
        return verify(self._location)

    @job()
    def append(self, X: Any, y: Any = None, *, start: int | None = None) -> Self:
        """Encode more rows at the end, all or nothing. An interrupted call resumes when rerun.

        `start` is the row at which they belong. With it the call is safe to repeat: if the rows
        are there already they are only compared and repaired.
        """
        if not self._whole:
            raise InputError("A range of rows cannot be appended to. Append to the whole store.")
        with writing(self._location, CODES) as lease:
            manifest = Manifest.read(self._location)
            manifest.require_complete(self._location)
            if manifest.fingerprint != self._manifest.fingerprint:
                raise Mismatch(f"{self.path} was replaced since it was opened. Open it again.")
            batch = read_batch(X, y, self.encoder, manifest.targets)
            if bool(batch.y) != bool(manifest.targets):
                raise InputError(
                    f"{self.path} has {'' if manifest.targets else 'no '}targets, so y must "
                    f"{'' if manifest.targets else 'not '}be given."
                )
            first = manifest.rows if start is None else whole_number("start", start, 0)
            if first == manifest.rows:
                # The last shard is rewritten with the new rows after it, so it must be sound.
                for array in manifest.arrays:
                    Reader(self._location, manifest).rows(array, first - 1, first)
                run = batch.run(manifest, first)
                manifest = begin_run(lease, manifest, run)
            else:
                runs = {(run.start, run.stop): run for run in manifest.runs}
                if (span := (first, first + len(batch.X))) not in runs:
                    raise InputError(
                        f"Rows {span[0]:,} to {span[1] - 1:,} are no earlier append to "
                        f"{self.path}, and new rows go at start={manifest.rows}."
                    )
                run = runs[span]
            self._manifest = write_run(lease, manifest, run, batch, self.encoder._coder)
        self._range = range(self._manifest.rows)
        return self

    def _rows(self, array: str) -> Loadable:
        """The codes or the targets, for tasks to read."""
        targets = self._manifest.targets
        if array not in self._manifest.arrays:
            raise InputError(f"{self.path} has no targets. Write it with y= (or --target).")
        require_rows(len(self))
        dtype, tail = self._manifest.arrays[array]
        if array == "targets" and targets and targets.labels:
            dtype = np.dtype(object)
        load = partial(read_rows, array, self._range.start)
        return Loadable(n=len(self), tail=tail, dtype=dtype, load=load, origin=self._reader())

    @property
    def _labels(self) -> list[str] | None:
        """The distinct targets, where they are known without reading them."""
        targets = self._manifest.targets
        return targets.labels if targets and self._whole else None

    def _reader(self) -> Reader:
        return Reader(self._location, self._manifest)

    def _facts(self) -> dict[str, Any]:
        facts = store_facts(self._location, self._manifest)
        return facts if self._whole else {"selected_rows": len(self)} | facts


def load_encoder(location: Location, manifest: Manifest) -> QuantizedRFF:
    with trusting(location, "The encoder"):
        encoder = QuantizedRFF._from_state(read_group(location, manifest.encoder))
        if encoder.bytes_per_row_ != manifest.bytes_per_row:
            raise ValueError("it makes rows of another size")
    return encoder


def checked_encoder(encoder: Any) -> QuantizedRFF:
    if encoder is None:
        return QuantizedRFF()
    if not isinstance(encoder, QuantizedRFF):
        raise InputError(f"encoder must be a QuantizedRFF, got {encoder!r}.")
    return encoder


def read_batch(X: Any, y: Any, fitted: QuantizedRFF | None, before: Targets | None = None) -> Batch:
    """X and y, counted and compared. A table brings its own y."""
    rows = (input_rows(X) if fitted is None else fitted._matching(X)).counted()
    require_rows(rows.n)
    labels = None
    if y is None and isinstance(X, Table):
        y, labels = X.y, X._labels
    if y is None:
        return Batch(rows, None, None)
    y = companion_rows(y, len(rows), "y")
    return Batch(rows, y, describe_targets(y, labels, before))


def _copy(block: np.ndarray, first_row: int, out: np.ndarray) -> None:
    out[:] = block
