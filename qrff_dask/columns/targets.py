"""From the target column's tally to its labels, its task and the way to read it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrff_dask import limits
from qrff_dask.columns.cells import Cells
from qrff_dask.columns.inputs import FRACTIONAL_CLASSES
from qrff_dask.columns.kinds.category import TRUTHS, canonical, grouped, look_alike, positions_of
from qrff_dask.columns.kinds.number import Number, parse_numbers, require_numbers
from qrff_dask.columns.names import folded
from qrff_dask.columns.options import spelt
from qrff_dask.columns.scan import Scan
from qrff_dask.columns.schema import Label, Target
from qrff_dask.columns.settling import kind_of
from qrff_dask.columns.tally import Trait
from qrff_dask.columns.texts import Texts
from qrff_dask.columns.wording import listed, shown
from qrff_dask.errors import InputError

_EXACT = 2**53
_FEW_CLASSES = 20
_NUMBERED_CLASSES = 1000


class Labelling(NamedTuple):
    """How to read column `name` as `dtype`. `renames` takes a text to the label that it means."""

    name: str
    dtype: str
    labels: list[Label] | None
    renames: dict[str, str]

    def values(self, cells: Cells) -> np.ndarray:
        """A part's targets, with NaN or None where they are missing."""
        if self.dtype != "object":
            return cells.row_numbers().astype(self.dtype)
        labels = np.array([self.renames.get(text, text) for text in cells.texts.tolist()], object)
        labels[cells.missing] = None
        return labels[cells.index]


def settle_target(name: str, scan: Scan, trained: Target | None) -> tuple[Target, Labelling]:
    tally = scan.tallies[name]
    counts = None if tally.converted else tally.texts
    if trained.text if trained else _holds_text(name, scan, counts):
        return _text_target(name, scan, counts, trained)
    if Trait.DASH in tally.first:
        tally.first.setdefault(Trait.NO_NUMBER, tally.first[Trait.DASH])
    require_numbers(name, scan, "" if trained else f"; or set {spelt('categorical', [name])}")
    return _numeric_target(name, scan, counts)


def are_classes(labels: Sequence[int], rows: int) -> bool:
    """Whether whole numbers are classes: few and repeated, or all the numbers from 0 or 1 on."""
    count = len(labels)
    numbered = labels[0] in (0, 1) and labels[-1] - labels[0] + 1 == count
    if numbered and count <= _NUMBERED_CLASSES and rows >= 10 * count:
        return True
    return count <= 2 or count <= min(_FEW_CLASSES, rows / 2)


def _inexact(name: str, scan: Scan) -> bool:
    """Whether float64 would confuse neighbouring whole numbers of the column."""
    numbers = scan.tallies[name].numbers
    return max(-numbers.low, numbers.high) > _EXACT


def _holds_text(name: str, scan: Scan, counts: Counter[str] | None) -> bool:
    tally = scan.tallies[name]
    # A dash beside one or two numbers is a class, as in "-" and "1".
    worded = Trait.NO_NUMBER in tally.first or (tally.count[Trait.DASH] and len(counts or ()) <= 3)
    if kind_of(name, scan) is not Number or (worded and name in scan.selection.categorical):
        return True
    return _inexact(name, scan) and counts is not None and all(map(str.isdigit, counts))


def _text_target(
    name: str, scan: Scan, counts: Counter[str] | None, trained: Target | None
) -> tuple[Target, Labelling]:
    if counts is None:
        raise InputError(
            f"The target {shown(name)} holds very long text or more than {limits.CLASSES:,} "
            "different labels. Choose a column of classes or numbers as the target."
        )
    texts = sorted(counts)
    if trained:
        renames = _later_renames(texts, [str(label) for label in trained.labels or ()], scan)
    else:
        renames = _training_renames(texts, scan)
    labels = list[Label](sorted({renames.get(text, text) for text in texts}))
    target = Target(name, "classify", text=True, labels=tuple(labels))
    return target, Labelling(name, "object", labels, renames)


def _numeric_target(name: str, scan: Scan, counts: Counter[str] | None) -> tuple[Target, Labelling]:
    tally, declared = scan.tallies[name], name in scan.selection.categorical
    whole = tally.whole and not _inexact(name, scan)
    labels = spellings = None
    if counts is not None and (whole or declared or len(counts) <= FRACTIONAL_CLASSES):
        texts = sorted(counts, key=lambda text: (-counts[text], text))
        values = parse_numbers(Texts.of(texts), scan.parts[0].input.decimal)
        if np.isnan(values).any():  # The files differ in their decimal marks.
            values = parse_numbers(Texts.of(texts), None)
        values, first = np.unique(values, return_index=True)
        labels = (values.astype(np.int64) if whole else values).tolist()
        spellings = tuple(texts[i] for i in first)
        if spellings == tuple(map(str, labels)):
            spellings = None
    classes = labels is not None and (declared or (whole and are_classes(labels, tally.numbers.n)))
    target = Target(
        name,
        "classify" if classes else "regress",
        text=False,
        labels=tuple(labels) if labels and (classes or spellings) else None,
        spellings=spellings,
    )
    return target, Labelling(name, "int64" if whole else "float64", labels, {})


def _plain(label: str) -> str:
    return folded(canonical(label.removesuffix(".")))


def _training_renames(texts: list[str], scan: Scan) -> dict[str, str]:
    """Only spellings of yes and no are merged. Other labels that look alike are reported."""
    meant = grouped(texts, _plain)
    if set(meant) <= set(TRUTHS):
        return {text: meant[_plain(text)][0] for text in texts}
    if alike := look_alike(texts, _plain):
        scan.notices.append(f"Labels such as {listed(alike)} look alike, but are separate classes.")
    return {}


def _later_renames(texts: list[str], known: list[str], scan: Scan) -> dict[str, str]:
    """The known label for each text that differs from just one only in how it is spelt."""
    meant, new = grouped(known, _plain), sorted(set(texts) - set(known))
    if set(meant) <= set(TRUTHS):  # As in a feature column, 1 and 0 stand for yes and no.
        places = positions_of(list(meant))
        meant = {word: list(meant.values())[place] for word, place in places.items()}
    renames = {
        text: meant[_plain(text)][0] for text in new if len(meant.get(_plain(text), ())) == 1
    }
    if renames:
        text, label = next(iter(renames.items()))
        scan.notices.append(
            "Matched labels that differ only in a final dot, case or spacing, or in how they "
            f"say yes and no: {shown(text)} was read as {shown(label)}."
        )
    return renames
