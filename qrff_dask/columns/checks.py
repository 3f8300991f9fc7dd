"""Checking the options that a caller gives, and the values that a saved schema holds."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from qrff_dask.aliases import Json
from qrff_dask.columns.options import DELIMITER_NAMES, Options
from qrff_dask.columns.wording import listed
from qrff_dask.errors import InputError, whole_number


def checked_options(given: Mapping[str, Any]) -> Options:
    known = {item.name: item.metadata for item in dataclasses.fields(Options)}
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        if name not in known:
            raise TypeError(f"{name!r} is no option of read(). They are {', '.join(known)}.")
        kind, choices = known[name]["type"], known[name]["choices"]
        if kind is list:
            values[name] = _markers(value) if name == "missing" else as_columns(name, value)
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


def as_columns(name: str, value: object) -> tuple[str | int, ...]:
    """The columns that the argument `name` gives, as one or as several."""
    if isinstance(value, str | Integral):
        value = [value]
    if not isinstance(value, Iterable | None):
        raise InputError(f"{name} must be columns' names or positions, got {value!r:.100}.")
    items = () if value is None else value
    return tuple(int(item) if isinstance(item, Integral) else str(item) for item in items)


def _markers(value: object) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    markers = list(value) if several else [value]  # type: ignore[call-overload]
    if not all(isinstance(m, str | Real) and not isinstance(m, bool) for m in markers):
        raise InputError(f"missing must be a list of texts or numbers, got {value!r:.100}.")
    return tuple(dict.fromkeys(str(marker).strip() for marker in markers))


def saved(value: Json, *kinds: type | None) -> Json:
    """A value from a saved schema, if it has one of these types."""
    if type(value) not in [type(None) if kind is None else kind for kind in kinds]:
        raise TypeError(f"the schema holds {value!r:.60} where another type belongs")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("the schema holds a number that is not finite")
    return value


def saved_list(values: Json, *kinds: type) -> Json:
    """A list from a saved schema as a tuple, or None."""
    if values is None:
        return None
    return tuple(saved(value, *kinds) for value in saved(values, list))


def require_valid(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"the schema has an invalid {what}")
