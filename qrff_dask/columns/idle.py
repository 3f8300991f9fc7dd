# FORWARD
# ruff: noqa
# fmt: off
import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qrff_dask.io.table import unused_options as idle_options
else:
    def __getattr__(name):
        homes = {'idle_options': ('qrff_dask.io.table', 'unused_options')}
        if name not in homes:
            raise AttributeError(name)
        return getattr(importlib.import_module(homes[name][0]), homes[name][1])
