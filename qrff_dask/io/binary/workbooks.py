"""Reads Excel and OpenDocument workbooks.

A sheet is converted to CSV, so that its titles, header and footer are found as a text table's are.
"""

import csv
import dataclasses
import datetime
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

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

# The CSV is written here, so any single quote or backslash in it is a part of its cell.
_PLAIN_QUOTING = ReadingRules(
    {Syntax.with_both_quotes: unchanged, Syntax.with_escapes_of: unchanged}
)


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
        origin=file.through(_sheet_to_csv, name, decimal),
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
    request = dataclasses.replace(request, options=options, rules=_PLAIN_QUOTING)
    return open_delimited(text, request).split_into_spans(request)


def _sheet_to_csv(stream: BinaryIO, name: str, decimal: str) -> Iterator[bytes]:
    with _load_workbook(stream) as workbook:
        sheet = workbook.get_sheet_by_name(name)
        rows = sheet.to_python(skip_empty_area=True)
    text = io.StringIO()
    # The empty rows at the top are kept, so that a line's number in a message is the sheet's.
    text.write("\n" * (sheet.start[0] if sheet.start else 0))
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([_format_cell(cell, decimal) for cell in row] for row in rows)
    yield text.getvalue().encode()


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
