"""Resumes a store that an earlier release began from files that are now read differently.

The files are read again with the same arguments, but under that release's rules. The store's own
checks then decide whether that is its input, so other data and other options are still refused.
"""

from collections.abc import Callable, Iterator
from typing import BinaryIO

import fsspec
import numpy as np

from qrff_dask.aliases import Data
from qrff_dask.columns.kinds.base import differ_by_rounding
from qrff_dask.columns.kinds.date import count_dates
from qrff_dask.columns.kinds.number import indexed_numbers
from qrff_dask.columns.rules import ReadingRules, unchanged
from qrff_dask.columns.summary import CellTrait, ColumnSummary, NumberSummary
from qrff_dask.compat.dialects import MISTAKES, never
from qrff_dask.errors import InputError, warn
from qrff_dask.io import arrow_input, finding, path_columns
from qrff_dask.io.binary import workbooks
from qrff_dask.io.files import File
from qrff_dask.io.table import Table, contents_of
from qrff_dask.io.text import boundaries, dialect, small_files
from qrff_dask.io.text.row_shape import RowShape
from qrff_dask.maps.feature_map import FeatureMap
from qrff_dask.store.format.manifest import StoreMismatchError


def _match_everywhere(fs: fsspec.AbstractFileSystem, pattern: str) -> dict[str, finding.FileInfo]:
    """Return a glob's matches, even those in hidden folders and in folders that match too."""
    matches = fs.glob(pattern, detail=True)
    return {path: info for path, info in matches.items() if not finding.is_hidden(path)}


def _count_dates_without_months(summary: ColumnSummary) -> int:
    return max(dates.n for dates in summary.dates) - summary.count[CellTrait.YEAR_AND_MONTH]


def _numbers_with_a_target(summary: ColumnSummary) -> NumberSummary:
    return summary.numbers


def _sheet_with_long_durations_as_dates(
    stream: BinaryIO, name: str, decimal: str
) -> Iterator[bytes]:
    return workbooks.sheet_to_csv(stream, name, decimal, durations=False)


def _folder_features_of_parquet(file: File, format: str) -> list[str]:
    return path_columns.folder_features(file, format) if format == "parquet" else []


def _one_by_one(files: list[File], _: object) -> list[list[File]]:
    """Join no files. A column's mean is then rounded in another order."""
    return [[file] for file in files]


_RELEASE_2 = ReadingRules(
    {
        RowShape.swallows_rows: never,  # A stray quote made one cell of several rows.
        RowShape.is_comment: never,  # A comment of the table's width was a row.
        differ_by_rounding: never,  # A constant and its float32 copy became -1 and 1.
        dialect.find_named_header: never,
        path_columns.folder_features: _folder_features_of_parquet,
        small_files.batches: _one_by_one,
        workbooks.sheet_converter: lambda: _sheet_with_long_durations_as_dates,
    }
)
_RELEASE_1 = ReadingRules(
    dict(_RELEASE_2.substitutes)
    | {step: old for _, step, old in MISTAKES}
    | {
        finding.match_glob: _match_everywhere,
        arrow_input.holds_text: never,  # Text that was typed as bytes was left out.
        boundaries.count_periods: never,  # A header of years or dates was a row.
        boundaries.count_subheaders: never,  # So was a second line of names or units,
        dialect.find_header_line: never,  # a header that was repeated,
        boundaries.without_footer: unchanged,  # and a footer.
        dialect.without_dropped: unchanged,  # Dropped columns had a say in the decimal mark.
        dialect.open_in_same_dialect: never,  # Each file's dialect was detected anew.
        count_dates: _count_dates_without_months,  # Months were categories.
        indexed_numbers: _numbers_with_a_target,  # A skipped row hid a saved index.
        NumberSummary.without_outliers: never,  # Outliers counted in the mean and the scale.
    }
)


def read_as_release(number: int, X: Data) -> Table | None:
    """Return a table's files as a release read them, or None if X did not come from files."""
    reread = contents_of(X).reread if isinstance(X, Table) else None
    return reread({1: _RELEASE_1, 2: _RELEASE_2}[number]) if reread else None


def resume_as_first_read(
    X: Data, write: Callable[[Table], FeatureMap], url: str, stored: FeatureMap | None
) -> FeatureMap | None:
    """Write an earlier reading of X, and return the store's map, or None if each is refused.

    `stored` is that map, unless the store has lost it.
    """
    for number in (2, 1):
        try:
            earlier = read_as_release(number, X)
            if earlier is None or (stored and _has_other_scales(earlier, stored)):
                continue
            fitted = write(earlier)
        except (StoreMismatchError, InputError):
            continue
        warn(
            f"{url} was begun by release {number}, which read this input differently, and was "
            "finished that way. Pass overwrite=True (--overwrite) for the corrected reading."
        )
        return fitted
    return None


def _has_other_scales(table: Table, stored: FeatureMap) -> bool:
    """Compare the columns' scales, since an outlier that sets its scale can change unseen in X."""
    if not stored.schema:
        return False
    now, then = contents_of(table).schema.feature_view.scales, stored.schema.feature_view.scales
    return now.shape != then.shape or not np.allclose(now, then, rtol=1e-9, atol=0)
