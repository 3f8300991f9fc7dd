"""Reads Excel and OpenDocument workbooks.

A sheet is converted to CSV, so that its titles, header and footer are found as a text table's are.
"""

import csv
import dataclasses
import datetime
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

import python_calamine as calamine

from qrff_dask.columns.inputs import ReadRequest, SplitInput
from qrff_dask.columns.messages import listed, option_hint, shown
from qrff_dask.columns.names import match_names
from qrff_dask.columns.rules import ReadingRules, unchanged
from qrff_dask.errors import InputError
from qrff_dask.io.files import File
from qrff_dask.io.text.delimited import Syntax
from qrff_dask.io.text.dialect import open_delimited
from qrff_dask.io.text.lines import TextInput
from qrff_dask.io.text.row_shape import RowShape

# The CSV is written here, so its quotes all close, and a single quote or a backslash is mere text.
_PLAIN_QUOTING: dict[Callable, Callable] = {
    Syntax.with_both_quotes: unchanged,
    Syntax.with_escapes_of: unchanged,
    RowShape.swallows_rows: lambda *_: False,
}
# OpenDocument's durations of a day or more, and its negative ones, arrive as such texts.
_ISO_DURATION = re.compile(r"(-?)PT(\d{1,7})H(\d\d?)M(\d\d?(?:\.\d+)?)S")
_DAY_OF_TIMES = datetime.datetime(1970, 1, 1)  # A time without a date is read as of this day.
_LAST_YEAR_OF_DURATIONS = 1910


def is_workbook(members: Sequence[str]) -> bool:
    """Return whether a zip archive with these members is an Excel or OpenDocument workbook."""
    is_excel = "xl/workbook.xml" in members or "xl/workbook.bin" in members
    return is_excel or ("content.xml" in members and "mimetype" in members)


def open_workbook(file: File, request: ReadRequest) -> SplitInput:
    """Open the sheet that the caller names, or else training's, or else the first visible one."""
    with file.open() as stream, _load_workbook(stream) as workbook:
        sheets = [s for s in workbook.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible] or names
    given, training = request.options.sheet, request.training_dialect
    wanted = training.sheet if given is None else given
    position = None if wanted is None else match_names([wanted], names).get(wanted)
    if not names or (given is not None and position is None):
        raise InputError(f"{file} has no sheet {shown(given)}. Give one of {listed(names)}.")
    name = visible[0] if position is None else names[position]

    # The decimal mark matters only for numbers that were typed as text.
    training_decimal = training.decimal if training.delimiter == "," else None
    decimal = request.options.decimal or training_decimal or "."
    text = TextInput(
        origin=file.through(request.rules.run(sheet_converter), name, decimal),
        format="excel",
        names=(),
        others=tuple(other for other in visible if other != name),
        encoding="utf-8",
        markers=request.markers,
        dialect={} if position is None else {"sheet": name},
    )
    if position is None and len(visible) > 1:
        text = text.with_notice(
            f": read the first of the sheets {listed(visible)}. For another: "
            f"{option_hint('sheet', 'NAME')}."
        )
    options = dataclasses.replace(request.options, delimiter=",", decimal=decimal)
    rules = ReadingRules({**request.rules.substitutes, **_PLAIN_QUOTING})
    request = dataclasses.replace(request, options=options, rules=rules)
    return open_delimited(text, request).split_into_spans(request)


def sheet_converter() -> Callable[..., Iterator[bytes]]:
    return sheet_to_csv


def sheet_to_csv(
    stream: BinaryIO, name: str, decimal: str, durations: bool = True
) -> Iterator[bytes]:
    with _load_workbook(stream) as workbook:
        sheet = workbook.get_sheet_by_name(name)
        rows: Sequence[Sequence[Any]] = sheet.to_python(skip_empty_area=True)
    if durations:
        rows = list(zip(*map(_with_even_durations, zip(*rows, strict=True)), strict=True))
    text = io.StringIO()
    # The empty rows at the top are kept, so that a line's number in a message is the sheet's.
    text.write("\n" * (sheet.start[0] if sheet.start else 0))
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([_format_cell(cell, decimal) for cell in row] for row in rows)
    yield text.getvalue().encode()


def _with_even_durations(column: Sequence[Any]) -> Sequence[Any]:
    """Return a column with all its durations in one form, so that they keep their order.

    In the format h:mm, a duration below a day arrives as a time, and a longer one as a date just
    after the workbook's epoch. In the format [h]:mm it arrives as a `timedelta`.
    """
    kinds = set(map(type, column))
    has_short = bool(kinds & {datetime.time, datetime.timedelta})
    dates = [cell for cell in column if isinstance(cell, datetime.date)]
    if has_short:
        are_durations = all(date.year <= _LAST_YEAR_OF_DURATIONS for date in dates)
    elif dates:
        # Without short durations, only times within an epoch's first weeks are taken for them.
        is_early = all(date.year in (1900, 1904) and date.month <= 2 for date in dates)
        are_durations = is_early and datetime.datetime in kinds
    else:
        are_durations = any(type(cell) is str and _ISO_DURATION.fullmatch(cell) for cell in column)
    if not are_durations:
        return column
    # A workbook's epoch is 1900 or 1904, and a duration is seldom as long as four years.
    is_1904 = all(date.year >= 1904 for date in dates)
    spans = [_as_duration(cell, is_1904) for cell in column]
    if datetime.timedelta in kinds:
        return [cell if span is None else span for cell, span in zip(column, spans, strict=True)]
    return [
        cell if span is None or type(cell) is datetime.time else _DAY_OF_TIMES + span
        for cell, span in zip(column, spans, strict=True)
    ]


def _as_duration(cell: object, is_1904: bool) -> datetime.timedelta | None:
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(_DAY_OF_TIMES, cell) - _DAY_OF_TIMES
    if isinstance(cell, datetime.date):
        moment = datetime.datetime.fromisoformat(cell.isoformat())
        if is_1904:
            return moment - datetime.datetime(1904, 1, 1)
        # Excel counts a 29 February 1900, which never was.
        is_after_leap_day = moment >= datetime.datetime(1900, 3, 1)
        return moment - datetime.datetime(1899, 12, 30 if is_after_leap_day else 31)
    if isinstance(cell, str) and (parts := _ISO_DURATION.fullmatch(cell)):
        hours, minutes, seconds = (float(parts[1] + part) for part in parts.groups()[1:])
        return datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return None


def _format_cell(cell: object, decimal: str) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    return str(cell)


@contextmanager
def _load_workbook(stream: BinaryIO) -> Iterator[calamine.CalamineWorkbook]:
    try:
        with calamine.CalamineWorkbook.from_filelike(stream) as workbook:
            yield workbook
    except calamine.CalamineError as error:
        raise OSError(f"it is no workbook, or has a password ({error})") from None
