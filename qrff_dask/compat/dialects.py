"""The ways in which release 1 misread text, for the schemas that still depend on them.

Release 1 left some markup in the cells, such as the quotes around 'Bonn'. A model that it trained
knows the category with its quotes, so later files for that model must be misread in the same way.
A schema does not say which mistakes were made, but each leaves a trace in its names, categories or
labels. A mistake is repeated only if its trace is there.
"""

import dataclasses
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from qrff_dask.columns.schema import FIRST_VERSION, Schema

if TYPE_CHECKING:
    from qrff_dask.io.text.delimited import Syntax


@dataclass(frozen=True, kw_only=True)
class Legacy:
    """The mistakes that the readers must repeat. By default there are none."""

    keeps_quotes: bool = False  # A second kind of quote stays around its cell.
    keeps_backslashes: bool = False  # A backslash escapes nothing.
    keeps_arff_comments: bool = False  # A comment after a row stays in the last cell.
    keeps_tar_header: bool = False  # A tar archive is read as text, from its first byte.
    trims_in_quotes: bool = False  # See `trim_before_every_quote`.

    @classmethod
    def from_schema(cls, schema: Schema | None) -> Self:
        """Return the mistakes that have left a trace in `schema`."""
        if schema is None or schema.version != FIRST_VERSION:
            return cls()
        texts = list(schema.names or ())
        texts += [category for column in schema.columns or () for category in column.categories]
        texts += map(str, (schema.outcome and schema.outcome.labels) or ())

        def occurs(trace: str) -> bool:
            return any(map(re.compile(trace).search, texts))

        return cls(
            keeps_quotes=occurs(r"""^(['"]).*\1$"""),
            keeps_backslashes=occurs(r'\\"'),
            keeps_arff_comments=occurs(" %"),
            keeps_tar_header=occurs("\0ustar"),
            trims_in_quotes=occurs(r'[,;|\t]"'),
        )


def trim_before_every_quote(data: bytes, delimiter: bytes, quote: bytes) -> bytes:
    """Remove the blanks between a delimiter and a quote, even within a quoted cell."""
    return re.sub(rb"(?m)(^|%b) +(?=%b)" % (re.escape(delimiter), quote), rb"\1", data)


def is_changed_by_trimming(syntax: "Syntax", data: bytes) -> bool:
    """Return whether release 1 would cut blanks from cells of `data`, and miss their categories."""
    trimming = dataclasses.replace(syntax, legacy=Legacy(trims_in_quotes=True))
    return trimming.normalize(data) != syntax.normalize(data)
