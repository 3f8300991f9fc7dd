"""Some rows of an open store, as the package's own passes see them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qrff_dask.engine.inputs import require_rows
from qrff_dask.engine.rows import Loadable
from qrff_dask.errors import InputError
from qrff_dask.store.format.manifest import Manifest
from qrff_dask.store.location import Location
from qrff_dask.store.read.reader import Reader, read_rows


@dataclass(frozen=True)
class StoreView:
    """The rows `span` of the store. It is `whole` unless it was cut from another view."""

    location: Location
    manifest: Manifest
    span: range
    whole: bool = True

    def rows(self, array: str) -> Loadable:
        """The codes or the targets, for tasks to read."""
        targets = self.manifest.targets
        if array not in self.manifest.arrays:
            raise InputError(f"{self.location.url} has no targets. Write it with y= (or --target).")
        require_rows(len(self.span))
        dtype, tail = self.manifest.arrays[array]
        if array == "targets" and targets and targets.labels:
            dtype = np.dtype(object)
        load = partial(read_rows, array, self.span.start)
        return Loadable(n=len(self.span), tail=tail, dtype=dtype, load=load, origin=self.reader())

    @property
    def labels(self) -> list[str] | None:
        """The distinct targets, where they are known without reading them."""
        targets = self.manifest.targets
        return targets.labels if targets and self.whole else None

    def reader(self) -> Reader:
        return Reader(self.location, self.manifest)
