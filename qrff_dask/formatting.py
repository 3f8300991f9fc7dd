"""Values and tables as text for a terminal, and as HTML for a notebook.

An object's *description* is a dict of values that JSON can hold. The same dict gives its text, its
HTML and the output of `--json`. A key that ends in `_bytes` is shown as a size.
"""

import html
from collections.abc import Mapping, Sequence
from typing import Protocol

from qrff_dask.aliases import Description, Json

_MAX_ITEMS = 12  # A longer list is cut short.
_MIN_IMPORTANCE = 1e-4  # A smaller share is noise, and would be printed as 7.182e-08.


def size_text(n_bytes: float) -> str:
    """Return a byte count in decimal units, such as '1.5 GB'."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5 or unit == "TB":
            break
        n_bytes /= 1000
    return f"{n_bytes:.3g} {unit}" if n_bytes < 999.5 else f"{n_bytes:,.0f} {unit}"


def printable(text: str) -> str:
    """Return untrusted text with the control characters, which a terminal would obey, escaped."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def value_text(name: str, value: Json) -> str:
    """Return one line of text for a value whose key in a description is `name`."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return size_text(value) if name.endswith("_bytes") else f"{value:,}"
    if isinstance(value, float):
        return "0" if name == "importances" and value < _MIN_IMPORTANCE else f"{value:.4g}"
    if isinstance(value, Mapping):
        return value_text(name, [f"{key}: {value_text(name, v)}" for key, v in value.items()])
    if isinstance(value, list | tuple):
        more = f", … ({len(value):,} in all)" if len(value) > _MAX_ITEMS else ""
        # The items may be class labels, so True must not become "yes", nor the year 2020 "2,020".
        items = (str(item) if isinstance(item, int) else item for item in value[:_MAX_ITEMS])
        return ", ".join(value_text(name, item) for item in items) + more
    return printable(str(value)).replace("\n", "\\n")


def _description_rows(description: Mapping[str, Json]) -> list[list[str]]:
    """Return a row of name and text for each entry that has something to show."""
    return [
        [name.removesuffix("_bytes").replace("_", " "), text]
        for name, value in description.items()
        if value is not None and (text := value_text(name, value))
    ]


def aligned_text(rows: Sequence[Sequence[str]]) -> str:
    """Return a table as lines of text, with its columns aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def description_text(description: Mapping[str, Json]) -> str:
    return aligned_text(_description_rows(description))


def table_html(title: str, rows: Sequence[Sequence[str]]) -> str:
    body = "".join(
        "<tr>"
        + "".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in row)
        + "</tr>"
        for row in rows
    )
    return f"<div><strong>{html.escape(title)}</strong><table>{body}</table></div>"


def description_html(title: str, description: Mapping[str, Json]) -> str:
    return table_html(title, _description_rows(description))


class HasDescription(Protocol):
    def _description(self) -> Description: ...


def description_of(thing: HasDescription) -> Description:
    """Return the description of a result, a store or a model."""
    return thing._description()  # noqa: SLF001  (kept out of the public API)


class Described:
    """A mixin that shows an object's description as its text and as its HTML."""

    def _description(self) -> Description:
        """Return the object's description."""
        raise NotImplementedError

    def __str__(self) -> str:
        return description_text(self._description())

    def _repr_html_(self) -> str:
        return description_html(type(self).__name__, self._description())
