"""The ways in which release 1 misread text, for the schemas that still depend on them.

Release 1 left some markup in the cells, such as the quotes around 'Bonn'. A model that it trained
knows the category with its quotes, so later files for that model must be misread in the same way.
A schema does not say which mistakes were made, but each leaves a trace in its names, categories or
labels. A mistake is repeated only if its trace is there.
"""

import dataclasses
import re
from collections.abc import Callable

from qrff_dask.columns.rules import USUAL_RULES, ReadingRules, unchanged
from qrff_dask.columns.schema import FIRST_VERSION, Schema
from qrff_dask.io.files import detect_signature
from qrff_dask.io.text.arff import allows_trailing_comments
from qrff_dask.io.text.delimited import Syntax


def never(*_: object) -> bool:
    """Stand in for a step that release 1 lacked. Its callers take False for 0 or nothing found."""
    return False


def _trim_before_every_quote(syntax: Syntax, data: bytes) -> bytes:
    """Remove the blanks between a delimiter and a quote, even within a quoted cell."""
    delimiter, quote = re.escape(syntax.delimiter.encode()), syntax.quote.encode()
    return re.sub(rb"(?m)(^|%b) +(?=%b)" % (delimiter, quote), rb"\1", data)


def _signature_unless_tar(head: bytes) -> str | None:
    return None if (kind := detect_signature(head)) == "tar" else kind


# Each mistake is the pattern of its trace, the step that is now taken, and release 1's step.
MISTAKES: list[tuple[str, Callable, Callable]] = [
    (r"""^(['"]).*\1$""", Syntax.with_both_quotes, unchanged),  # Quotes stayed around a cell.
    (r'\\"', Syntax.with_escapes_of, unchanged),  # A backslash escaped nothing.
    (r'[,;|\t]"', Syntax.trim_before_quotes, _trim_before_every_quote),
    (" %", allows_trailing_comments, never),  # A comment stayed in an ARFF row's last cell.
    ("\0ustar", detect_signature, _signature_unless_tar),  # A tar archive was read as text.
]


def rules_for(schema: Schema | None) -> ReadingRules:
    """Return the rules that repeat the mistakes which have left a trace in a training schema."""
    if schema is None or schema.version != FIRST_VERSION:
        return USUAL_RULES
    texts = list(schema.names or ())
    texts += [category for column in schema.columns or () for category in column.categories]
    texts += map(str, (schema.outcome and schema.outcome.labels) or ())
    return ReadingRules(
        {step: old for trace, step, old in MISTAKES if any(map(re.compile(trace).search, texts))}
    )


def is_changed_by_trimming(syntax: Syntax, data: bytes) -> bool:
    """Return whether release 1 would cut blanks from cells of `data`, and miss their categories."""
    rules = ReadingRules({Syntax.trim_before_quotes: _trim_before_every_quote})
    return dataclasses.replace(syntax, rules=rules).normalize(data) != syntax.normalize(data)
