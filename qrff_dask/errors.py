"""The errors and warnings that callers see, and the checks of parameters that raise them."""

import contextlib
import inspect
import math
import os
import warnings
from collections.abc import Collection
from numbers import Integral, Real


class QrffError(Exception):
    """Base of every error that this package raises on purpose.

    Attributes
    ----------
    args : tuple
        The message.

    Examples
    --------
    >>> import qrff_dask as qd
    >>> try:
    ...     qd.Phase(bits=9).gain
    ... except qd.QrffError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(QrffError, ValueError):
    """A parameter or the data is wrong. The message names the cause and the remedy.

    It is also a `ValueError`.

    Attributes
    ----------
    args : tuple
        The message.

    Examples
    --------
    >>> import qrff_dask as qd
    >>> try:
    ...     qd.Phase(bits=9).gain
    ... except qd.InputError as error:
    ...     print(error)
    bits must be a whole number from 1 to 8, got 9.
    """


class StoreError(QrffError):
    """A store or a saved model is missing, unfinished, damaged or cannot be written.

    Attributes
    ----------
    args : tuple
        The message.

    Examples
    --------
    >>> import qrff_dask as qd
    >>> try:
    ...     qd.open_codes("nowhere.zarr")
    ... except qd.StoreError as error:
    ...     print("nowhere.zarr" in str(error))
    True
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    ours = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(ours):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def whole_number(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
    raise InputError(f"{name} must be a whole number {span}, got {value!r}.")


def real_number(
    name: str, value: object, low: float, high: float = math.inf, *, or_low: bool = False
) -> float:
    """Return `value` as a float, if it lies strictly between `low` and `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (or_low and number == low):
            return number
    span = f"of at least {low:g}" if or_low else f"above {low:g}"
    if high < math.inf:
        span += f" and below {high:g}"
    raise InputError(f"{name} must be a finite number {span}, got {value!r}.")


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, if it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool, if it is True or False."""
    if isinstance(value, str) or value not in (True, False):
        raise InputError(f"{name} must be True or False, got {value!r}.")
    return bool(value)
