"""What the text of a cell means: nothing, a number, a date or a category."""

import unicodedata
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING = ("", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N")
# These are fair categories and labels too, so they are missing only among numbers and dates.
DASHES = ("-", "--", "–", "—", ".", "None", "none", "na", "n.a.", "NAN", "Null")
TRUTHS = {"true": "true", "yes": "true", "false": "false", "no": "false"}

_GAPS = " '’\u00a0\u202f\u2009"
_TIME = r"(?:[ T,]+\d{1,2}:\d\d.*)?$"
_YEAR_FIRST = r"^(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(" + _TIME + ")"
_YEAR_LAST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)(" + _TIME + ")"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WORDED = (
    rf"(?i)^(?:[a-z]{{3,9}},? )?(?:\d{{1,2}}\.?[- /]{_MONTH}|{_MONTH} \d{{1,2}}),?[- /]\d{{2,4}}"
    + _TIME
)


def spellings(column: Any) -> tuple[pa.Array, np.ndarray]:
    """A column's trimmed texts, each about once, and every row's index into them."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())  # The text must give back the very same value.
    encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
    texts = pc.utf8_trim_whitespace(pc.utf8_trim(encoded.dictionary, "\0\x1a\ufeff\u200b"))
    if not pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        texts = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()])
    return pc.replace_substring(texts, "\r\n", "\n"), encoded.indices.to_numpy()


def among(texts: pa.Array, choices: Collection[str]) -> np.ndarray:
    return pc.is_in(texts, pa.array(choices, pa.string())).to_numpy(zero_copy_only=False)


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def typed_values(column: Any) -> np.ndarray | None:
    """Float64 (for dates, seconds since 1970) with NaN where missing, or None for text."""
    kind = column.type
    if pa.types.is_date(kind):
        column = column.cast(pa.timestamp("ms"))
    elif pa.types.is_time(kind):
        column = column.cast(pa.time64("ns"))
    if pa.types.is_temporal(kind):
        ticks = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[column.type.unit]
        return np.asarray(column.cast(pa.int64()), np.float64) / ticks
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        return np.asarray(column if kind == pa.float64() else column.cast(pa.float64(), safe=False))
    return None


def numbers(texts: pa.Array, decimal: str | None) -> np.ndarray:
    """Float64, with NaN for what is no number. Without `decimal`, 1,234 and 1.234 are none."""
    if decimal is None:
        point, comma = numbers(texts, "."), numbers(texts, ",")
        return np.where(np.isnan(point), comma, np.where(abs(point - comma) > 0, np.nan, point))
    if decimal == ".":
        try:
            return np.asarray(texts.cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
    values = np.full(len(texts), np.nan)
    likely = np.flatnonzero(_matches(texts, rf"(?i)^[-+−(\d.,eE%)\p{{Sc}}{_GAPS}]+$|^[-+]?inf"))
    if not len(likely):
        return values
    texts = pc.replace_substring(texts.take(likely), "−", "-")
    percent = _matches(texts, "%$")
    texts = pc.replace_substring_regex(texts, rf"[{_GAPS}]?(?:\p{{Sc}}[{_GAPS}]?|%$)", "")
    texts = pc.replace_substring_regex(texts, r"^\((.*)\)$|^([\d.,]*\d)-$", r"-\1\2")
    gap = f"[{_GAPS}{',' if decimal == '.' else '.'}]"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+{lakhs})"
    valid = _matches(
        texts,
        rf"(?i)^[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(inity)?)$",
    )
    plain = pc.replace_substring(pc.replace_substring_regex(texts.filter(valid), gap, ""), ",", ".")
    values[likely[valid]] = np.asarray(plain.cast(pa.float64())) / np.where(percent[valid], 100, 1)
    return values


def date_like(texts: pa.Array) -> np.ndarray:
    return _matches(texts, rf"{_YEAR_FIRST}|{_YEAR_LAST}|^\d\d?:\d\d|{_WORDED}")


def dates(texts: pa.Array, day_first: bool) -> np.ndarray:
    """Seconds since 1970 in UTC, with NaN for what is no date. Dots always put the day first."""
    values = np.full(len(texts), np.nan)
    likely = np.flatnonzero(date_like(texts))
    if not len(likely):
        return values
    texts = texts.take(likely)
    for pattern, replacement in (
        (r"^(\d\d?:\d\d)", r"1970-01-01 \1"),
        (r"^(\d\d?[-/]\d\d?[-/]|\d\d\.\d\d\.)([0-6]\d)\b", r"\120\2"),
        (r"^(\d\d?[-/]\d\d?[-/]|\d\d\.\d\d\.)([7-9]\d)\b", r"\119\2"),
        (r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1"),
        (r"^(\d\d?)[-/](\d\d?)[-/](\d{4})", r"\3-\2-\1" if day_first else r"\3-\1-\2"),
        (_YEAR_FIRST, r"\1-\2-\3\4"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    values[likely] = _seconds(texts, "ISO8601")
    # The general parser is slow, and would swap a day and a month that do not fit.
    loose = _matches(texts, rf"{_WORDED}|^\d{{4}}-(0?[1-9]|1[0-2])-") & np.isnan(values[likely])
    if loose.any():
        values[likely[loose]] = _seconds(texts.filter(loose), "mixed")
    return values


def _seconds(texts: pa.Array, form: str) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        times = pd.to_datetime(texts.to_pandas(), format=form, utc=True, errors="coerce")
    return (times.dt.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")) / (
        np.timedelta64(1, "s")
    )


def category(text: str) -> str:
    """The one spelling of a category that programs write in several: 1.0 is 1, and TRUE true."""
    whole, point, rest = text.partition(".")
    if point and whole.lstrip("-").isdigit() and not rest.strip("0"):
        return whole
    return text.lower() if text.lower() in TRUTHS else text


def category_codes(texts: pa.Array, categories: Sequence[str]) -> np.ndarray:
    """Each text's position in `categories`, or -1."""
    positions = {name: code for code, name in enumerate(categories)}
    if set(categories) <= set(TRUTHS):
        meant = {TRUTHS[name]: code for name, code in positions.items()}
        others = TRUTHS | {"1": "true", "0": "false"}
        positions = {word: meant.get(truth, -1) for word, truth in others.items()} | positions
    return np.array([positions.get(category(text), -1) for text in texts.to_pylist()], np.int32)


def column_numbers(column: Any, decimal: str | None) -> np.ndarray:
    values = typed_values(column)
    if values is None:
        texts, index = spellings(column)
        return numbers(texts, decimal)[index]
    return values
