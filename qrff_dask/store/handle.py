"""`CodeStore`: an open store, or a range of its rows."""

import copy
from dataclasses import replace
from typing import Self, cast

import dask.array
import numpy as np

from qrff_dask.aliases import Data, Description, PathLike, StorageOptions, Values
from qrff_dask.data.dataset import take_data
from qrff_dask.encoders.base import decoded
from qrff_dask.encoders.choice import encoder_for
from qrff_dask.engine.jobs import job
from qrff_dask.engine.mapping import map_rows
from qrff_dask.errors import InputError, whole_number
from qrff_dask.formatting import Described
from qrff_dask.maps.feature_map import FeatureMap, HoldsMap
from qrff_dask.store.format.documents import CODES, read_group, reporting_damage
from qrff_dask.store.format.manifest import Manifest, Run, StoreMismatchError
from qrff_dask.store.location import Location, locate
from qrff_dask.store.read.reader import StoreReader, StoreView
from qrff_dask.store.read.summary import summarize_store
from qrff_dask.store.read.verification import Report, verify
from qrff_dask.store.write.lease import write_lease
from qrff_dask.store.write.writer import RunInput, begin_run, target_format, write_run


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
        manifest = Manifest.read_complete(location)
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
        """Return the decoded rows.

        Returns
        -------
        dask.array.Array
            float32 (rows, n_components), lazy.
        """
        return cast(dask.array.Array, decoded(self._map, self._view.rows("codes")))

    def targets(self) -> dask.array.Array:
        """Return the targets as they were given.

        Returns
        -------
        dask.array.Array
            (rows,) or (rows, targets), lazy.
        """
        rows = self._view.rows("targets")
        return cast(dask.array.Array, map_rows("targets", rows, _copy, rows.row_shape, rows.dtype))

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
        location = self._view.location
        with write_lease(location, CODES) as leased:
            manifest = Manifest.read_complete(location)  # Others may have written meanwhile.
            if manifest.fingerprint != self._view.manifest.fingerprint:
                raise StoreMismatchError.from_replacement(self.path)
            given = take_data(X, y, layout=self._map.layout)
            data = RunInput(self._map.rows(given), given.y, target_format(given, manifest.targets))
            if bool(data.y) != bool(manifest.targets):
                raise InputError(
                    f"{self.path} has {'' if manifest.targets else 'no '}targets, so y must "
                    f"{'' if manifest.targets else 'not '}be given."
                )
            start = manifest.rows if start is None else whole_number("start", start, 0)
            if start == manifest.rows:
                # The last shard is rewritten with the new rows after it, so it must be intact.
                for array in manifest.arrays:
                    StoreReader(location, manifest).rows(array, start - 1, start)
                run = data.as_run(manifest, start)
                manifest = begin_run(leased, manifest, run)
            else:
                run = _find_run(location, manifest, start, start + len(data.X))
            manifest = write_run(leased, manifest, run, data, self._map.coder)
        self._view = replace(self._view, manifest=manifest, span=range(manifest.rows))
        return self

    def _description(self) -> Description:
        summary = summarize_store(self._view.location, self._view.manifest)
        return summary if self._view.whole else {"selected_rows": len(self)} | summary


def view_of(store: CodeStore) -> StoreView:
    """Return the internals of a store, through which the package itself reads its rows."""
    return store._view  # noqa: SLF001  (the one way in for the package's own passes)


def load_map(location: Location, manifest: Manifest) -> FeatureMap:
    """Read the feature map that made a store's codes."""
    with reporting_damage(location, "The encoder"):
        feature_map = FeatureMap.from_state(read_group(location, manifest.encoder))
        if feature_map.coder.bytes_per_row != manifest.bytes_per_row:
            raise ValueError("it makes rows of another size")
    return feature_map


def _find_run(location: Location, manifest: Manifest, start: int, stop: int) -> Run:
    """Return the committed run that a repeated append refers to."""
    for run in manifest.runs:
        if (run.start, run.stop) == (start, stop):
            return run
    raise InputError(
        f"Rows {start:,} to {stop - 1:,} are no earlier append to {location.url}, and new rows go "
        f"at start={manifest.rows}."
    )


def _copy(block: np.ndarray, first_row: int, out: np.ndarray) -> None:
    out[:] = block
