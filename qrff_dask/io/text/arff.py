"""ARFF: a list of attributes above comma-separated rows.

SciPy's reader takes whole files only and no text attributes, so the rows go to Arrow.
"""

import re
from dataclasses import dataclass

from qrff_dask import limits
from qrff_dask.columns.inputs import TABLE_COLUMNS
from qrff_dask.columns.names import distinct
from qrff_dask.columns.wording import shown
from qrff_dask.errors import InputError
from qrff_dask.io.hints import Hints, Legacy
from qrff_dask.io.text.delimited import Delimited
from qrff_dask.io.text.lines import LINE_BYTES, Text
from qrff_dask.io.text.syntax import Syntax

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_ATTRIBUTE = re.compile(
    rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{|numeric|real|integer|string|date)"
)
# A quoted cell, or a comment. A % that ends a value, as in 5%, begins none.
_COMMENT = re.compile(
    rf"""((?<![^\s,])(?:{_QUOTED}))|(?:(?<=[\s'"])%(?!,)|%(?= *[A-Za-z]))[^\r\n]*""".encode()
)


@dataclass(frozen=True, kw_only=True)
class ArffSyntax(Syntax):
    """With `comments`, one may also follow a row. Cells hold no newlines."""

    comments: bool

    def tidied(self, data: bytes) -> bytes:
        if b"%" in data:
            data = re.sub(rb"(?m)^[ \t]*%[^\r\n]*", b"", data)
        if self.comments and b"%" in data:
            data = _COMMENT.sub(rb"\1", data)
        return super().tidied(data)

    def inside_quotes(self, data: bytes, continued: bool = False) -> bool:
        return False

    def _with_escapes(self, data: bytes) -> bytes:
        return data  # Here a backslash protects any character.


def open_arff(text: Text, hints: Hints) -> Delimited:
    sample = text.sample(LINE_BYTES)
    text = text.decided(sample)
    lines = [line.strip() for line in text.lines(sample)]
    names, types, count = _attributes(text, lines)
    rows = "\n".join(line for line in lines[count:] if not line.startswith("%")).strip()
    if rows.startswith("{") or not names:
        raise InputError(
            f"{text.origin} has sparse rows or no attributes, which cannot be read. Save it as "
            "dense ARFF or as libsvm."
        )
    quotes = re.findall(r"""(?m)(?:^|,)\s*(['"])""", rows or "\n".join(lines))
    declared = any(re.search(r"\{[^'\"}]*%", line) for line in lines[:count])
    comments = Legacy.COMMENTS not in hints.legacy and not declared
    bare = _COMMENT.sub(rb"\1", rows.encode()).decode() if comments and "%" in rows else rows
    syntax = ArffSyntax(
        delimiter="," if "," in bare.partition("\n")[0] or len(names) == 1 else " ",
        quote=quotes[0] if quotes else "'",
        both_quotes=Legacy.QUOTES not in hints.legacy,
        escapes=True,
        trims_in_quotes=Legacy.PADDING in hints.legacy,
        comments=comments,
    )
    return text.as_format(
        Delimited,
        format="arff",
        syntax=syntax,
        start=text.after(sample, count),
        names=distinct(names),
        numeric=frozenset(i for i, t in enumerate(types) if t in ("numeric", "real", "integer")),
        categorical=frozenset(i for i, kind in enumerate(types) if kind == "{"),
        markers=None if hints.markers is None else (*hints.markers, "?"),
        requoted=bare != rows or (syntax.both_quotes and bool(rows) and len(set(quotes)) > 1),
    )


def _attributes(text: Text, lines: list[str]) -> tuple[list[str], list[str], int]:
    """Their names and types, and the number of lines above the rows."""
    names, types = list[str](), list[str]()
    for number, line in enumerate(lines):
        if line.lower().startswith("@data"):
            what = f"columns in {text.origin}"
            limits.within(what, len(names), TABLE_COLUMNS, "Save it as .npy.")
            return names, types, number + 1
        if found := _ATTRIBUTE.match(line):
            names.append(re.sub(r"\\(.)", r"\1", found[1].strip("'\"")))
            types.append(found[2].lower())
        elif line and not line.lower().startswith(("%", "@relation")):
            raise InputError(
                f"{text.line_at(text.start, number)}: {shown(line)} is not a numeric, nominal, "
                "string or date attribute. Correct it, or save the table as CSV."
            )
    raise InputError(
        f"{text.origin} has no @data line within the limit of {LINE_BYTES:,} bytes for an "
        "ARFF header. Add it, or save the table as CSV."
    )
