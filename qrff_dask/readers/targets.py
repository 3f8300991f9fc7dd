"""From the target column's tally to its labels, its task and the way to read it."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from qrff_dask import limits
from qrff_dask.errors import InputError
from qrff_dask.readers import cells
from qrff_dask.readers.base import FRACTIONAL_CLASSES, folded, listed, shown
from qrff_dask.readers.columns import kind_of, require
from qrff_dask.readers.options import spelt
from qrff_dask.readers.scan import Survey
from qrff_dask.readers.schema import Target

_EXACT = 2**53


class Labelling(NamedTuple):
    """How to read column `name` as `dtype`. `renames` takes a text to the label that it means."""

    name: str
    dtype: str
    labels: list[Any] | None
    renames: dict[str, str]

    def values(self, column: Any, decimal: str | None) -> np.ndarray:
        """The span's targets, with NaN or None where they are missing."""
        if self.dtype != "object":
            return cells.column_numbers(column, decimal).astype(self.dtype)
        texts, index = cells.spellings(column)
        labels = np.array([self.renames.get(text, text) for text in texts.to_pylist()], object)
        labels[cells.among(texts, cells.MISSING)] = None
        return labels[index]


def settle_target(
    name: str, survey: Survey, trained: Target | None, declared: bool, notices: list[str]
) -> tuple[Target, Labelling]:
    """`declared` says that the column is known to hold classes."""
    tally = survey.found.tallies[name]
    counts, moments = None if tally.converted else tally.counts, tally.numbers
    huge = max(-moments.low, moments.high) > _EXACT
    if trained:
        text = trained.text
    else:
        # A dash beside one or two numbers is a class, as in "-" and "1".
        worded = "number" in tally.first or (tally.dashes and len(counts or ()) <= 3)
        text = kind_of(tally) != "number" or bool(declared and worded)
        text |= huge and tally.whole and counts is not None and all(map(str.isdigit, counts))
    if text:
        if counts is None:
            raise InputError(
                f"The target {shown(name)} holds very long text or more than {limits.CLASSES:,} "
                "different labels. Choose a column of classes or numbers as the target."
            )
        renames = _matched(list(counts), trained, notices)
        labels: Any = sorted({renames.get(label, label) for label in counts})
        target = Target(name, "classify", True, tuple(labels))
        return target, Labelling(name, "object", labels, renames)

    if "dash" in tally.first:
        tally.first.setdefault("number", tally.first["dash"])
    require("number", name, survey, "" if trained else f", or set {spelt('categorical', [name])}")
    whole = tally.whole and not huge
    labels = spellings = None
    if counts is not None and (whole or declared or len(counts) <= FRACTIONAL_CLASSES):
        texts = sorted(counts, key=lambda text: (-counts[text], text))
        values = cells.numbers(pa.array(texts, pa.string()), survey.parts[0].file.decimal)
        if np.isnan(values).any():  # The files differ in their decimal marks.
            values = cells.numbers(pa.array(texts, pa.string()), None)
        values, first = np.unique(values, return_index=True)
        labels = (values.astype(np.int64) if whole else values).tolist()
        spellings = tuple(texts[i] for i in first)
        if spellings == tuple(map(str, labels)):
            spellings = None
    classes = labels is not None and (declared or (whole and are_classes(labels, moments.n)))
    kept = tuple(labels) if labels and (classes or spellings) else None
    target = Target(name, "classify" if classes else "regress", False, kept, spellings)
    return target, Labelling(name, "int64" if whole else "float64", labels, {})


def are_classes(labels: list[int], rows: int) -> bool:
    """Whether whole numbers are classes: few and repeated, or all the numbers from 0 or 1 on."""
    count = len(labels)
    numbered = labels[0] in (0, 1) and labels[-1] - labels[0] + 1 == count
    if numbered and count <= 1000 and rows >= 10 * count:
        return True
    return count <= 2 or count <= min(20, rows / 2)


def _plain(label: str) -> str:
    return folded(cells.category(label.removesuffix(".")))


def _matched(texts: list[str], trained: Target | None, notices: list[str]) -> dict[str, str]:
    """The known label for each text that differs from just one only in case or a final dot."""
    known = list(trained.labels or ()) if trained else sorted(texts)
    meant: dict[str, list[str]] = {}
    for label in known:
        meant.setdefault(_plain(label), []).append(label)
    if not trained:
        if set(meant) <= set(cells.TRUTHS):
            return {text: meant[_plain(text)][0] for text in texts}
        if alike := [group for group in meant.values() if len(group) > 1]:
            notices.append(
                f"Labels such as {listed(alike[0])} look alike, but are separate classes."
            )
        return {}
    new = sorted(set(texts) - set(known))
    renames = {
        text: meant[_plain(text)][0] for text in new if len(meant.get(_plain(text), ())) == 1
    }
    if renames:
        text, label = next(iter(renames.items()))
        notices.append(
            "Matched labels that differ only in a final dot, case or spacing: "
            f"{shown(text)} was read as {shown(label)}."
        )
    return renames
