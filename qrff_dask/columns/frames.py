# FORWARD
# ruff: noqa
# fmt: off
import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qrff_dask.io.frame_types import Frame as Frame
    from qrff_dask.io.frame_types import is_frame as is_frame
    from qrff_dask.io.frame_types import column_names as column_names
    from qrff_dask.io.frame_types import is_numeric as is_numeric
else:
    def __getattr__(name):
        homes = {'Frame': ('qrff_dask.io.frame_types', 'Frame'), 'is_frame': ('qrff_dask.io.frame_types', 'is_frame'), 'column_names': ('qrff_dask.io.frame_types', 'column_names'), 'is_numeric': ('qrff_dask.io.frame_types', 'is_numeric')}
        if name not in homes:
            raise AttributeError(name)
        return getattr(importlib.import_module(homes[name][0]), homes[name][1])
