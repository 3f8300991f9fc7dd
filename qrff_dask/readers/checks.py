"""Checking the options that a caller or a saved schema gives."""

import dataclasses
import re
from typing import Any

from qrff_dask.errors import InputError, whole_number
from qrff_dask.readers.base import listed
from qrff_dask.readers.options import DELIMITER_NAMES, Options


def checked_options(given: dict[str, Any]) -> Options:
    known = {item.name: item.metadata for item in dataclasses.fields(Options)}
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        if name not in known:
            raise TypeError(f"{name!r} is no option of read(). They are {', '.join(known)}.")
        kind, choices = known[name]["type"], known[name]["choices"]
        if kind is list:
            values[name] = as_list(value)
        elif type(value) is not kind or (choices and value not in choices):
            wanted = f"one of {listed(choices)}" if choices else f"of type {kind.__name__}"
            raise InputError(f"{name} must be {wanted}, got {value!r}.")
    options = Options(**values)
    whole_number("skip_rows", options.skip_rows or 0, 0)
    if options.delimiter is not None and not (
        options.delimiter in DELIMITER_NAMES or re.fullmatch(r"[\x01-\t -!#-~]", options.delimiter)
    ):
        raise InputError(
            f"delimiter must be one ASCII character, 'tab' or 'space', got {options.delimiter!r}."
        )
    try:
        "a".encode(options.encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"encoding must be one that Python knows, such as 'cp1252', got {options.encoding!r}."
        ) from None
    return options


def as_list(value: Any) -> list[Any]:
    """Columns given as one or as several."""
    return [value] if isinstance(value, str | int) else list(value or ())
