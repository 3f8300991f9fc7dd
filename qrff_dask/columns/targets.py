"""Infers the target column's labels and task from its summary, and parses its values."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrff_dask import limits
from qrff_dask.columns.cells import Cells
from qrff_dask.columns.inputs import MAX_FRACTIONAL_LABELS
from qrff_dask.columns.kinds import infer_kind
from qrff_dask.columns.kinds.category import (
    BOOLEAN_WORDS,
    canonical,
    codes_of,
    find_look_alikes,
    group_by,
)
from qrff_dask.columns.kinds.number import Number, require_numbers
from qrff_dask.columns.messages import listed, shown
from qrff_dask.columns.names import fold_name
from qrff_dask.columns.parsing import Texts, parse_numbers
from qrff_dask.columns.schema import Label, TargetColumn
from qrff_dask.columns.summary import CellTrait, NumberSummary, ScannedColumn
from qrff_dask.errors import InputError

_MAX_EXACT_INTEGER = 2**53  # Beyond this, float64 confuses neighbouring whole numbers.
_MAX_ARBITRARY_CLASSES = 20
_MAX_CONSECUTIVE_CLASSES = 1000
_MIN_ROWS_PER_CONSECUTIVE_CLASS = 10


class TargetParser(NamedTuple):
    """Parses the column `name` as `dtype`.

    `labels` are its distinct values, if they are known. `renames` maps a text to the label that it
    stands for, where the two differ.
    """

    name: str
    dtype: str
    labels: list[Label] | None
    renames: dict[str, str]

    def parse(self, cells: Cells) -> np.ndarray:
        """Return each row's target, with NaN or None for a missing one."""
        if self.dtype != "object":
            return cells.row_numbers().astype(self.dtype)
        labels = np.array([self.renames.get(text, text) for text in cells.texts.tolist()], object)
        labels[cells.missing] = None
        return labels[cells.index]


def infer_target(
    scanned: ScannedColumn, trained: TargetColumn | None, decimal: str | None
) -> tuple[TargetColumn, TargetParser]:
    """Return the target's description and its parser. `trained` is the training table's target."""
    summary = scanned.summary
    counts = None if summary.has_native_values else summary.texts
    if trained.text if trained else _holds_text(scanned, counts):
        return _text_target(scanned, counts, trained)
    if CellTrait.DASH in summary.first:  # A target cannot be filled in, so a dash is an error.
        summary.first.setdefault(CellTrait.NOT_A_NUMBER, summary.first[CellTrait.DASH])
    require_numbers(scanned, [] if trained else ["categorical"])
    return _numeric_target(scanned, counts, decimal)


def are_classes(labels: Sequence[int], rows: int) -> bool:
    """Return whether these sorted, distinct whole numbers are classes rather than quantities.

    They are if they are few and repeated, or if they run from 0 or 1 without a gap.
    """
    count = len(labels)
    consecutive = labels[0] in (0, 1) and labels[-1] - labels[0] + 1 == count
    enough_rows = rows >= _MIN_ROWS_PER_CONSECUTIVE_CLASS * count
    if consecutive and count <= _MAX_CONSECUTIVE_CLASSES and enough_rows:
        return True
    return count <= 2 or count <= min(_MAX_ARBITRARY_CLASSES, rows / 2)


def _are_exact(numbers: NumberSummary) -> bool:
    return max(-numbers.low, numbers.high) <= _MAX_EXACT_INTEGER


def _holds_text(scanned: ScannedColumn, counts: Counter[str] | None) -> bool:
    summary = scanned.summary
    # A dash beside one or two numbers is a class, as in "-" and "1".
    dash_is_class = summary.count[CellTrait.DASH] and len(counts or ()) <= 3
    has_words = CellTrait.NOT_A_NUMBER in summary.first or dash_is_class
    declared_text = has_words and scanned.declared_categorical
    if declared_text or infer_kind(summary, scanned.rules) is not Number:
        return True
    return not _are_exact(summary.numbers) and counts is not None and all(map(str.isdigit, counts))


def _text_target(
    scanned: ScannedColumn, counts: Counter[str] | None, trained: TargetColumn | None
) -> tuple[TargetColumn, TargetParser]:
    name, notices = scanned.name, scanned.notices
    if counts is None:
        raise InputError(
            f"The target {shown(name)} holds very long text or more than {limits.CLASSES:,} "
            "different labels. Choose a column of classes or numbers as the target."
        )
    texts = sorted(counts)
    if trained:
        renames = _later_renames(texts, [str(label) for label in trained.labels or ()], notices)
    else:
        renames = _training_renames(texts, notices)
    labels = list[Label](sorted({renames.get(text, text) for text in texts}))
    target = TargetColumn(name, "classify", text=True, labels=tuple(labels))
    return target, TargetParser(name, "object", labels, renames)


def _numeric_target(
    scanned: ScannedColumn, counts: Counter[str] | None, decimal: str | None
) -> tuple[TargetColumn, TargetParser]:
    numbers, declared = scanned.summary.numbers, scanned.declared_categorical
    whole = scanned.summary.all_whole and _are_exact(numbers)
    labels = spellings = None
    if counts is not None and (whole or declared or len(counts) <= MAX_FRACTIONAL_LABELS):
        # A label that is written in several ways keeps its most frequent spelling.
        texts = sorted(counts, key=lambda text: (-counts[text], text))
        values = parse_numbers(Texts.from_strings(texts), decimal)
        if np.isnan(values).any():  # The files differ in their decimal marks.
            values = parse_numbers(Texts.from_strings(texts), None)
        values, first = np.unique(values, return_index=True)
        labels = (values.astype(np.int64) if whole else values).tolist()
        spellings = tuple(texts[i] for i in first)
        if spellings == tuple(map(str, labels)):
            spellings = None
    classes = labels is not None and (declared or (whole and are_classes(labels, numbers.n)))
    target = TargetColumn(
        scanned.name,
        "classify" if classes else "regress",
        text=False,
        labels=tuple(labels) if labels and (classes or spellings) else None,
        spellings=spellings,
    )
    return target, TargetParser(scanned.name, "int64" if whole else "float64", labels, {})


def _fold_label(label: str) -> str:
    """Return a label without differences of case, of spacing or of a final dot."""
    return fold_name(canonical(label.removesuffix(".")))


def _training_renames(texts: list[str], notices: list[str]) -> dict[str, str]:
    """Return renames that merge spellings of yes and no. Other look-alikes only get a notice."""
    groups = group_by(texts, _fold_label)
    if set(groups) <= set(BOOLEAN_WORDS):
        return {text: groups[_fold_label(text)][0] for text in texts}
    if alike := find_look_alikes(texts, _fold_label):
        notices.append(f"Labels such as {listed(alike)} look alike, but are separate classes.")
    return {}


def _later_renames(texts: list[str], known: list[str], notices: list[str]) -> dict[str, str]:
    """Return the known label for each new text that looks like exactly one of them."""
    groups = group_by(known, _fold_label)
    if set(groups) <= set(BOOLEAN_WORDS):  # As in a feature column, 1 and 0 stand for yes and no.
        by_code = list(groups.values())
        groups = {word: by_code[code] for word, code in codes_of(list(groups)).items()}
    matches = {text: groups.get(_fold_label(text), []) for text in sorted({*texts} - {*known})}
    renames = {text: labels[0] for text, labels in matches.items() if len(labels) == 1}
    if renames:
        text, label = next(iter(renames.items()))
        notices.append(
            "Matched labels that differ only in a final dot, case or spacing, or in how they "
            f"say yes and no: {shown(text)} was read as {shown(label)}."
        )
    return renames
