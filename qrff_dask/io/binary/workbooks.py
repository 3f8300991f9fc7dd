"""Excel and OpenDocument workbooks. A sheet is read as CSV, titles and footers and all."""

import csv
import dataclasses
import datetime
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO

import python_calamine as calamine

from qrff_dask.columns.inputs import Divided
from qrff_dask.columns.names import by_name
from qrff_dask.columns.options import spelt
from qrff_dask.columns.wording import listed, shown
from qrff_dask.errors import InputError
from qrff_dask.io.files import File
from qrff_dask.io.hints import Hints, Legacy
from qrff_dask.io.text.dialect import open_delimited
from qrff_dask.io.text.lines import Text

OLD_EXCEL_MARK = rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"


def is_workbook(members: Sequence[str]) -> bool:
    """Whether these are the members of a workbook's zip."""
    names = set(members)
    return (
        bool(names & {"xl/workbook.xml", "xl/workbook.bin"}) or {"content.xml", "mimetype"} <= names
    )


@dataclass(frozen=True)
class Sheet:
    """A sheet as CSV, with a line for each of its rows from the first on."""

    name: str
    decimal: str

    def contents(self, packed: BinaryIO) -> Iterator[bytes]:
        with _workbook(packed) as workbook:
            sheet = workbook.get_sheet_by_name(self.name)
            rows = sheet.to_python(skip_empty_area=True)
        text = io.StringIO()
        text.write("\n" * (sheet.start[0] if sheet.start else 0))
        csv.writer(text, lineterminator="\n").writerows(map(self._text, row) for row in rows)
        yield text.getvalue().encode()

    def _text(self, cell: object) -> str:
        if isinstance(cell, datetime.timedelta):
            cell = cell.total_seconds()
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", self.decimal)
        return str(cell)


def open_workbook(file: File, hints: Hints) -> Divided:
    with file.open() as stream, _workbook(stream) as workbook:
        sheets = [s for s in workbook.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible] or names
    given = hints.options.sheet
    wanted = hints.habits.sheet if given is None else given
    found = by_name([] if wanted is None else [wanted], names)
    if not names or (given is not None and not found):
        raise InputError(f"{file} has no sheet {shown(given)}. Give one of {listed(names)}.")
    name = names[found[wanted]] if wanted in found else visible[0]
    notices = []
    if not found and len(visible) > 1:
        notices.append(
            f"{file}: read the first of the sheets {listed(visible)}. For another: "
            f"{spelt('sheet', 'NAME')}."
        )
    # The mark matters only for numbers that were typed as text.
    usual = hints.habits.decimal if hints.habits.delimiter == "," else None
    decimal = hints.options.decimal or usual or "."
    text = Text(
        origin=file.within(Sheet(name, decimal)),
        format="excel",
        names=(),
        others=tuple(other for other in visible if other != name),
        encoding="utf-8",
        markers=hints.markers,
        habits={"sheet": name} if found else {},
        notices=tuple(notices),
    )
    # The cells are known, so there is no dialect to find.
    options = dataclasses.replace(hints.options, delimiter=",", decimal=decimal)
    hints = dataclasses.replace(
        hints, options=options, legacy=frozenset({Legacy.QUOTES, Legacy.BACKSLASHES})
    )
    return open_delimited(text, hints).divided(hints)


@contextmanager
def _workbook(stream: BinaryIO) -> Iterator[calamine.CalamineWorkbook]:
    try:
        with calamine.CalamineWorkbook.from_filelike(stream) as workbook:
            yield workbook
    except calamine.CalamineError as error:
        raise OSError(f"it is no workbook, or has a password ({error})") from None
