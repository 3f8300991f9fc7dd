"""`CodeStore`: an open store, or a range of its rows."""

import copy
from dataclasses import replace
from typing import Self, cast

import dask.array
import numpy as np

from qrff_dask.aliases import Data, Facts, PathLike, StorageOptions, Values
from qrff_dask.data.dataset import Dataset, take_data
from qrff_dask.encoders.base import decoded
from qrff_dask.encoders.choice import encoder_for
from qrff_dask.engine.events import job
from qrff_dask.engine.mapping import map_rows
from qrff_dask.errors import InputError, whole_number
from qrff_dask.facts import Described
from qrff_dask.maps.feature_map import FeatureMap, HoldsMap
from qrff_dask.store.format.documents import CODES, trusting
from qrff_dask.store.format.facts import store_facts
from qrff_dask.store.format.groups import read_group
from qrff_dask.store.format.manifest import Manifest, Mismatch, Targets
from qrff_dask.store.format.targets import describe_targets
from qrff_dask.store.location import Location, locate
from qrff_dask.store.read.inspection import Report, verify
from qrff_dask.store.read.reader import Reader
from qrff_dask.store.read.view import StoreView
from qrff_dask.store.write.lease import writing
from qrff_dask.store.write.writer import Batch, begin_run, write_run


def open_codes(path: PathLike, *, storage_options: StorageOptions | None = None) -> "CodeStore":
    """Open a complete store. Its shards are checked whenever they are read.

    Parameters
    ----------
    path : str or path-like
        The store's folder or URL.
    storage_options : dict, optional
        For fsspec, such as S3's keys and endpoint.

    Returns
    -------
    CodeStore
        A handle on the rows that the store has now.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> _ = qd.write_codes(np.eye(5), "opened.zarr", encoder=qd.QuantizedRFF(8))
    >>> len(qd.open_codes("opened.zarr"))
    5
    """
    return CodeStore(locate(path, storage_options))


class CodeStore(Described, HoldsMap):
    """Packed codes in Zarr, with their targets and the `encoder` that made them.

    Get one from `write_codes` or `open_codes`. A handle sees the rows that the store had when it
    was opened, and those that it appends itself. `store[a:b]` is a handle on some of them.

    Attributes
    ----------
    encoder : QuantizedRFF or LearnedRFF
        A fitted copy of the encoder. Changing or refitting it does not affect the store.
    path : str
        The absolute path or the URL.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> store = qd.write_codes(np.eye(4), "grown.zarr", encoder=qd.QuantizedRFF(8), y=list("abab"))
    >>> len(store.append(np.eye(4)[:2], ["c", "a"]))
    6
    >>> store[3:].targets().compute().tolist()
    ['b', 'c', 'a']
    """

    def __init__(self, location: Location) -> None:
        if not isinstance(location, Location):
            raise InputError("Open a store with open_codes(path).")
        manifest = Manifest.read(location)
        manifest.require_complete(location)
        self._view = StoreView(location, manifest, range(manifest.rows))
        self._map = load_map(location, manifest)
        self.encoder = encoder_for(self._map)

    @property
    def path(self) -> str:
        """The absolute path or the URL."""
        return self._view.location.url

    def __len__(self) -> int:
        return len(self._view.span)

    def __repr__(self) -> str:
        part = "" if self._view.whole else f"[{self._view.span.start}:{self._view.span.stop}]"
        return f"open_codes({self.path!r}){part}"

    def __getitem__(self, rows: slice) -> Self:
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise InputError(
                f"A store takes a range of rows, such as store[1000:5000], got {rows!r}. For "
                "other selections, index store.features()."
            )
        part = copy.copy(self)
        vars(part)["_view"] = replace(self._view, span=self._view.span[rows], whole=False)
        part.encoder = encoder_for(self._map)
        return part

    def features(self) -> dask.array.Array:
        """The decoded rows.

        Returns
        -------
        dask.array.Array
            float32 (rows, n_components), lazy.
        """
        return cast(dask.array.Array, decoded(self._map, self._view.rows("codes")))

    def targets(self) -> dask.array.Array:
        """The targets as they were given.

        Returns
        -------
        dask.array.Array
            (rows,) or (rows, targets), lazy.
        """
        rows = self._view.rows("targets")
        return cast(dask.array.Array, map_rows("targets", rows, _copy, rows.tail, rows.dtype))

    @job()
    def verify(self) -> Report:
        """Read and check the whole store.

        Returns
        -------
        Report
            True if the store is sound. It lists any `problems`.
        """
        return verify(self._view.location)

    @job()
    def append(self, X: Data, y: Values = None, *, start: int | None = None) -> Self:
        """Encode more rows at the end, all or nothing. An interrupted call resumes when rerun.

        Parameters
        ----------
        X : array, frame or table
            Rows with the columns that the encoder was fitted on.
        y : array-like, optional
            Their targets, if the store has any. A table brings its own.
        start : int, optional
            The row at which they belong. With it the call is safe to repeat: if the rows are
            there already they are only compared and repaired.

        Returns
        -------
        CodeStore
            This handle, which now sees the new rows too.
        """
        if not self._view.whole:
            raise InputError("A range of rows cannot be appended to. Append to the whole store.")
        with writing(self._view.location, CODES) as held:
            manifest = Manifest.read(self._view.location)
            manifest.require_complete(self._view.location)
            if manifest.fingerprint != self._view.manifest.fingerprint:
                raise Mismatch.replaced(self.path)
            batch = read_batch(take_data(X, y, layout=self._map.layout), manifest.targets)
            if bool(batch.y) != bool(manifest.targets):
                raise InputError(
                    f"{self.path} has {'' if manifest.targets else 'no '}targets, so y must "
                    f"{'' if manifest.targets else 'not '}be given."
                )
            first = manifest.rows if start is None else whole_number("start", start, 0)
            if first == manifest.rows:
                # The last shard is rewritten with the new rows after it, so it must be sound.
                for array in manifest.arrays:
                    Reader(self._view.location, manifest).rows(array, first - 1, first)
                run = batch.run(manifest, first)
                manifest = begin_run(held, manifest, run)
            else:
                runs = {(run.start, run.stop): run for run in manifest.runs}
                if (span := (first, first + len(batch.X))) not in runs:
                    raise InputError(
                        f"Rows {span[0]:,} to {span[1] - 1:,} are no earlier append to "
                        f"{self.path}, and new rows go at start={manifest.rows}."
                    )
                run = runs[span]
            manifest = write_run(held, manifest, run, batch, self._map.coder)
        self._view = replace(self._view, manifest=manifest, span=range(manifest.rows))
        return self

    def _facts(self) -> Facts:
        facts = store_facts(self._view.location, self._view.manifest)
        return facts if self._view.whole else {"selected_rows": len(self)} | facts


def view_of(store: CodeStore) -> StoreView:
    return store._view  # noqa: SLF001  (the one way in for the package's own passes)


def load_map(location: Location, manifest: Manifest) -> FeatureMap:
    with trusting(location, "The encoder"):
        fitted = FeatureMap.from_state(read_group(location, manifest.encoder))
        if fitted.coder.bytes_per_row != manifest.bytes_per_row:
            raise ValueError("it makes rows of another size")
    return fitted


def read_batch(data: Dataset, before: Targets | None = None) -> Batch:
    """Counted rows, with the form in which their targets are stored."""
    targets = describe_targets(data.y, data.labels, before) if data.y else None
    return Batch(data.X, data.y, targets)


def _copy(block: np.ndarray, first_row: int, out: np.ndarray) -> None:
    out[:] = block
