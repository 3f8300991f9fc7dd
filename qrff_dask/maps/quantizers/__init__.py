"""The quantizers, one a module. Importing a module enters its quantizer in `QUANTIZERS`."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
