# FORWARD
# ruff: noqa
# fmt: off
import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qrff_dask.io.arrow_input import ArrowInput as Typed
    from qrff_dask.io.arrow_input import column_from_values as column_of
    from qrff_dask.io.arrow_input import flattened as flattened
    from qrff_dask.io.arrow_input import infer_layout as layout_of
else:
    def __getattr__(name):
        homes = {'Typed': ('qrff_dask.io.arrow_input', 'ArrowInput'), 'column_of': ('qrff_dask.io.arrow_input', 'column_from_values'), 'flattened': ('qrff_dask.io.arrow_input', 'flattened'), 'layout_of': ('qrff_dask.io.arrow_input', 'infer_layout')}
        if name not in homes:
            raise AttributeError(name)
        return getattr(importlib.import_module(homes[name][0]), homes[name][1])
