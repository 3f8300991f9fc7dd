"""Parses many texts at once as numbers or as dates, with Arrow's compute functions."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

ArrowColumn: TypeAlias = pa.Array | pa.ChunkedArray

_MAX_PYTHON_TEXTS = 64  # Python goes through so few texts in less time than one Arrow call takes.
_INVISIBLE = "\0\x1a\ufeff\u200b"

NUMBER_HINT = r"(?i)\d|inf"  # Every number has this, and it is far quicker to search for.
_SPACERS = " '’\u00a0\u202f\u2009"  # These may separate thousands.

_TIME = r"(?:[ T,]+\d{1,2}:\d\d.*)?$"
_YEAR_FIRST = r"^(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(" + _TIME + ")"
_YEAR_LAST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)(" + _TIME + ")"
_MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WITH_MONTH_NAME = (
    rf"(?i)^(?:[a-z]{{3,9}},? )?(?:\d{{1,2}}\.?[- /]{_MONTH_NAME}|{_MONTH_NAME} \d{{1,2}}),?"
    r"[- /]\d{2,4}" + _TIME
)
_YEAR = r"((?:1[6-9]|2[01])\d\d)"
_MONTH = r"(0?[1-9]|1[0-2])"
# Each way to write a month is rewritten as that month's first day.
_MONTH_REWRITES = {
    rf"^{_YEAR}[-/M]{_MONTH}$": r"\1-\2-01",
    rf"^{_MONTH}[-/]{_YEAR}$": r"\2-\1-01",
    rf"(?i)^({_MONTH_NAME}),?[- /]{_YEAR}$": r"1 \1 \2",
    rf"(?i)^{_YEAR}[- /]({_MONTH_NAME})$": r"1 \2 \1",
}


class Texts:
    """An Arrow array of strings without nulls. Patterns have the syntax of RE2."""

    def __init__(self, array: pa.Array) -> None:
        self.array = array

    @classmethod
    def from_strings(cls, texts: Iterable[str]) -> "Texts":
        return cls(pa.array(list(texts), pa.string()))

    def __len__(self) -> int:
        return len(self.array)

    def tolist(self) -> list[str]:
        return self.array.to_pylist()

    def where(self, mask: np.ndarray) -> "Texts":
        return Texts(self.array.filter(mask))

    def among(self, choices: Collection[str]) -> np.ndarray:
        """Return a mask of the texts that are among `choices`."""
        if len(self) <= _MAX_PYTHON_TEXTS:
            return np.array([text in choices for text in self.tolist()], bool)
        found = pc.is_in(self.array, pa.array(choices, pa.string()))
        return found.to_numpy(zero_copy_only=False)

    def match(self, pattern: str) -> np.ndarray:
        """Return a mask of the texts that contain the pattern."""
        return pc.match_substring_regex(self.array, pattern).to_numpy(zero_copy_only=False)

    def any_match(self, pattern: str) -> bool:
        """Return whether any text contains the pattern, which must mean the same to Python."""
        if len(self) <= _MAX_PYTHON_TEXTS:
            return any(map(re.compile(pattern, re.ASCII).search, self.tolist()))
        return bool(self.match(pattern).any())

    def replaced(self, pattern: str, replacement: str) -> "Texts":
        return Texts(pc.replace_substring_regex(self.array, pattern, replacement))

    def lowered_among(self, words: Collection[str]) -> "Texts":
        """Return the texts, with those in lower case that are one of these words in any case."""
        lower = Texts(pc.ascii_lower(self.array))
        return Texts(pc.if_else(lower.among(words), lower.array, self.array))

    def hashes(self) -> np.ndarray:
        """Return the 52-bit hash of each text, as float64."""
        from qrff_dask.native.text_hashes import hash_texts  # This imports numba.

        array, out = self.array.cast(pa.large_string()), np.empty(len(self))
        _, offsets, data = array.buffers()
        starts = np.frombuffer(offsets, np.int64)[array.offset :]
        hash_texts(np.frombuffer(data or b"", np.uint8), starts, out)
        return out

    def floats(self) -> np.ndarray | None:
        """Return the texts as float64, or None unless each is a number as programs write it."""
        try:
            # Arrow goes on after a failure, and slowly, so the first few texts are tried alone.
            self.array[:_MAX_PYTHON_TEXTS].cast(pa.float64())
            return np.asarray(self.array.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None


def as_text(column: ArrowColumn) -> pa.Array:
    """Return a column's values as strings, with "" for null."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    column = column if column.type == pa.string() else column.cast(pa.string())
    return column.fill_null("") if column.null_count else column


def dictionary_encode(column: ArrowColumn) -> tuple[Texts, np.ndarray]:
    """Return a column's distinct texts, trimmed, and each row's index into them.

    A text may be repeated, because trimming comes after the duplicates have been removed.
    """
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())  # The text must parse back to the very same value.
    encoded = as_text(column).dictionary_encode()
    texts, index = encoded.dictionary, encoded.indices.to_numpy()
    if len(texts) <= _MAX_PYTHON_TEXTS and all(map(_is_clean, texts.to_pylist())):
        return Texts(texts), index
    texts = pc.utf8_trim_whitespace(pc.utf8_trim(texts, _INVISIBLE))
    if not pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        texts = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()])
    return Texts(pc.replace_substring(texts, "\r\n", "\n")), index


def _is_clean(text: str) -> bool:
    return text.isascii() and text.isprintable() and text == text.strip()


def parse_numbers(texts: Texts, decimal: str | None) -> np.ndarray:
    """Return the texts as float64, with NaN for any that is not a number.

    Forms such as 1,234.5, 1 234, $5, 12% and (3.5) are accepted. If the `decimal` mark is unknown,
    texts whose value depends on it, such as 1,234, give NaN.
    """
    if decimal is None:
        point, comma = parse_numbers(texts, "."), parse_numbers(texts, ",")
        with np.errstate(invalid="ignore"):
            differ = abs(point - comma) > 0
        return np.where(np.isnan(point), comma, np.where(differ, np.nan, point))
    if decimal == "." and (plain := texts.floats()) is not None:
        return plain
    values = np.full(len(texts), np.nan)
    if not texts.any_match(NUMBER_HINT):
        return values
    likely = texts.match(rf"(?i)^[-+−(\d.,eE%)\p{{Sc}}{_SPACERS}]+$|^[-+]?inf")
    if not likely.any():
        return values

    # Remove currency and percent signs, and write (3.5) and 3.5- as -3.5.
    texts = texts.where(likely).replaced("−", "-")
    percent = texts.match("%$")
    texts = texts.replaced(rf"[{_SPACERS}]?(?:\p{{Sc}}[{_SPACERS}]?|%$)", "")
    texts = texts.replaced(r"^\((.*)\)$|^([\d.,]*\d)-$", r"-\1\2")

    # Separators must group the digits by threes, or in the Indian way, as in 12,34,567.
    separator = f"[{_SPACERS}{',' if decimal == '.' else '.'}]"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{separator}\d{{3}})+{lakhs})"
    valid = texts.match(
        rf"(?i)^[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(inity)?)$"
    )
    numbers = texts.where(valid).replaced(separator, "").replaced(",", ".").floats()
    assert numbers is not None
    values[np.flatnonzero(likely)[valid]] = numbers / np.where(percent[valid], 100, 1)
    return values


def date_like(texts: Texts) -> np.ndarray:
    """Return a mask of the texts that have the form of a full date or of a time of day."""
    return texts.match(rf"{_YEAR_FIRST}|{_YEAR_LAST}|^\d\d?:\d\d|{_WITH_MONTH_NAME}")


def month_like(texts: Texts) -> np.ndarray:
    """Return a mask of the texts that have the form of a year and a month, such as 2023-12."""
    return texts.match("|".join(f"(?:{pattern})" for pattern in _MONTH_REWRITES))


def parse_dates(texts: Texts, day_first: bool) -> np.ndarray:
    """Return the texts as seconds since 1970 in UTC, with NaN for any that is not a date.

    A date with dots, such as 01.02.2024, has the day first whatever `day_first` says.
    """
    values = np.full(len(texts), np.nan)
    months = month_like(texts)
    likely = date_like(texts) | months
    if not likely.any():
        return values

    # Rewrite the texts as ISO 8601. Two-digit years up to 69 are in this century.
    texts = texts.where(likely)
    for pattern, replacement in (
        *(_MONTH_REWRITES.items() if months.any() else ()),
        (r"^(\d\d?:\d\d)", r"1970-01-01 \1"),
        (r"^(\d\d?[-/]\d\d?[-/]|\d\d\.\d\d\.)([0-6]\d)\b", r"\120\2"),
        (r"^(\d\d?[-/]\d\d?[-/]|\d\d\.\d\d\.)([7-9]\d)\b", r"\119\2"),
        (r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1"),
        (r"^(\d\d?)[-/](\d\d?)[-/](\d{4})", r"\3-\2-\1" if day_first else r"\3-\1-\2"),
        (_YEAR_FIRST, r"\1-\2-\3\4"),
    ):
        texts = texts.replaced(pattern, replacement)
    seconds = _parse_with_pandas(texts, "ISO8601")

    # The general parser is slow, and would swap a day and a month that do not fit. So it gets
    # only the remaining texts whose month is certain.
    remaining = texts.match(rf"{_WITH_MONTH_NAME}|^\d{{4}}-{_MONTH}-") & np.isnan(seconds)
    if remaining.any():
        seconds[remaining] = _parse_with_pandas(texts.where(remaining), "mixed")
    values[likely] = seconds
    return values


def _parse_with_pandas(texts: Texts, format: str) -> np.ndarray:
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        times = pd.to_datetime(texts.array.to_pandas(), format=format, utc=True, errors="coerce")
    since = times.dt.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")
    return since / np.timedelta64(1, "s")
