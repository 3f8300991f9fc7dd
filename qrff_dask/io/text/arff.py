"""Reads ARFF, which is a list of attributes above delimited rows.

SciPy's reader takes only whole files and no text attributes, so the rows are parsed as CSV is.
"""

import re
from dataclasses import dataclass

from qrff_dask import limits
from qrff_dask.columns.inputs import MAX_TABLE_COLUMNS, ReadRequest
from qrff_dask.columns.messages import shown
from qrff_dask.columns.names import unique_names
from qrff_dask.errors import InputError
from qrff_dask.io.text.delimited import DelimitedInput, Syntax
from qrff_dask.io.text.lines import MAX_LINE_BYTES, TextInput

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_ATTRIBUTE = re.compile(
    rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{|numeric|real|integer|string|date)"
)
# This matches a quoted cell, which is group 1, or else a comment. A % that ends a value, as in 5%,
# begins no comment.
_QUOTED_OR_COMMENT = re.compile(
    rf"""((?<![^\s,])(?:{_QUOTED}))|(?:(?<=[\s'"])%(?!,)|%(?= *[A-Za-z]))[^\r\n]*""".encode()
)


@dataclass(frozen=True, kw_only=True)
class _ArffSyntax(Syntax):
    """The syntax of ARFF rows. With `trailing_comments`, a comment may also follow a row."""

    trailing_comments: bool

    def normalize(self, data: bytes) -> bytes:
        if b"%" in data:
            data = re.sub(rb"(?m)^[ \t]*%[^\r\n]*", b"", data)
        return super().normalize(_strip_comments(data) if self.trailing_comments else data)

    def ends_in_quotes(self, data: bytes, starts_in_quotes: bool = False) -> bool:
        return False  # No cell holds a newline.

    def _escape_literal_backslashes(self, data: bytes) -> bytes:
        return data  # In ARFF a backslash protects any character.


def open_arff(text: TextInput, request: ReadRequest) -> DelimitedInput:
    """Return the table that the attributes describe, in the syntax that its first rows show."""
    sample = text.read_sample(MAX_LINE_BYTES)
    text = text.with_encoding_of(sample)
    lines = [line.strip() for line in text.decode_lines(sample)]
    names, types, n_lines = _parse_header(text, lines)
    rows = "\n".join(line for line in lines[n_lines:] if not line.startswith("%")).strip()
    if rows.startswith("{") or not names:
        raise InputError(
            f"{text.origin} has sparse rows or no attributes, which cannot be read. Save it as "
            "dense ARFF or as libsvm."
        )
    quotes = re.findall(r"""(?m)(?:^|,)\s*(['"])""", rows or "\n".join(lines))
    trailing_comments = request.rules.run(allows_trailing_comments, lines[:n_lines])
    bare_rows = _strip_comments(rows.encode()).decode() if trailing_comments else rows
    syntax: Syntax = _ArffSyntax(
        delimiter="," if "," in bare_rows.partition("\n")[0] or len(names) == 1 else " ",
        quote=quotes[0] if quotes else "'",
        escapes=True,
        rules=request.rules,
        trailing_comments=trailing_comments,
    )
    syntax = request.rules.run(Syntax.with_both_quotes, syntax)
    return text.as_format(
        DelimitedInput,
        format="arff",
        syntax=syntax,
        start=text.offset_after(sample, n_lines),
        names=unique_names(names),
        numeric=frozenset(i for i, t in enumerate(types) if t in ("numeric", "real", "integer")),
        categorical=frozenset(i for i, t in enumerate(types) if t == "{"),
        markers=None if request.markers is None else (*request.markers, "?"),
        requoted=bare_rows != rows or (syntax.both_quotes and bool(rows) and len(set(quotes)) > 1),
    )


def allows_trailing_comments(header: list[str]) -> bool:
    """Return False if a declared category has a % outside quotes, as a row may then have too."""
    return not any(re.search(r"\{[^'\"}]*%", line) for line in header)


def _strip_comments(data: bytes) -> bytes:
    return _QUOTED_OR_COMMENT.sub(rb"\1", data) if b"%" in data else data


def _parse_header(text: TextInput, lines: list[str]) -> tuple[list[str], list[str], int]:
    """Return the attributes' names and types ("{" if nominal), and the header's number of lines."""
    names, types = list[str](), list[str]()
    for number, line in enumerate(lines):
        if line.lower().startswith("@data"):
            what = f"columns in {text.origin}"
            limits.within(what, len(names), MAX_TABLE_COLUMNS, "Save it as .npy.")
            return names, types, number + 1
        if attribute := _ATTRIBUTE.match(line):
            names.append(re.sub(r"\\(.)", r"\1", attribute[1].strip("'\"")))
            types.append(attribute[2].lower())
        elif line and not line.lower().startswith(("%", "@relation")):
            raise InputError(
                f"{text.name_line(text.start, number)}: {shown(line)} is not a numeric, nominal, "
                "string or date attribute. Correct it, or save the table as CSV."
            )
    raise InputError(
        f"{text.origin} has no @data line within the limit of {MAX_LINE_BYTES:,} bytes for an "
        "ARFF header. Add it, or save the table as CSV."
    )
