"""ARFF: a list of attributes above comma-separated rows.

SciPy's reader takes whole files only and no text attributes, so the rows go to Arrow.
"""

import re

from qrff_dask import limits
from qrff_dask.errors import InputError
from qrff_dask.readers.base import TABLE_COLUMNS, Wishes, distinct, shown
from qrff_dask.readers.delimited import Delimited
from qrff_dask.readers.lines import LINE_BYTES, Text

_ATTRIBUTE = re.compile(
    r"""(?i)@attribute\s+('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^\s{]+)\s*"""
    r"(\{|numeric|real|integer|string|date)"
)


def open_arff(text: Text, wishes: Wishes) -> Delimited:
    sample = text.sample(LINE_BYTES)
    text = text.decided(sample)
    lines, names, types = [line.strip() for line in text.lines(sample)], [], []
    for number, line in enumerate(lines):
        if line.lower().startswith("@data"):
            break
        if found := _ATTRIBUTE.match(line):
            names.append(re.sub(r"\\(.)", r"\1", found[1].strip("'\"")))
            types.append(found[2].lower())
        elif line and not line.lower().startswith(("%", "@relation")):
            raise InputError(
                f"{text.line_at(text.start, number)}: {shown(line)} is not a numeric, nominal, "
                "string or date attribute. Correct it, or save the table as CSV."
            )
    else:
        raise InputError(
            f"{text.source} has no @data line within the limit of {LINE_BYTES:,} bytes for an "
            "ARFF header. Add it, or save the table as CSV."
        )
    limits.within(f"columns in {text.source}", len(names), TABLE_COLUMNS, "Save it as .npy.")
    rows = "\n".join(line for line in lines[number + 1 :] if not line.startswith("%")).strip()
    if rows.startswith("{") or not names:
        raise InputError(
            f"{text.source} has sparse rows or no attributes, which cannot be read. Save it as "
            "dense ARFF or as libsvm."
        )
    quote = re.search(r"""(?m)(?:^|,)\s*(['"])""", rows or "\n".join(lines))
    first = rows.partition("\n")[0]
    fields = text.fields() | {
        "start": text.after(sample, number + 1),
        "names": distinct(names),
        "numeric": frozenset(i for i, t in enumerate(types) if t in ("numeric", "real", "integer")),
        "categorical": frozenset(i for i, kind in enumerate(types) if kind == "{"),
    }
    return Delimited(
        **fields,
        delimiter="," if "," in first or len(names) == 1 else " ",
        quote=quote[1] if quote else "'",
        escape="\\",
        comment="%",
    )
