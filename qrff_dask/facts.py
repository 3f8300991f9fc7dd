"""One description of an object, shown as text in a terminal and as HTML in a notebook."""

import html
from collections.abc import Mapping, Sequence
from typing import Protocol

from qrff_dask.aliases import Facts, Json

_MOST_ITEMS = 12


def size_text(n_bytes: float) -> str:
    """A byte count in decimal units, such as '1.5 GB'."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5 or unit == "TB":
            break
        n_bytes /= 1000
    return f"{n_bytes:.3g} {unit}" if n_bytes < 999.5 else f"{n_bytes:,.0f} {unit}"


def printable(text: str) -> str:
    """Text from a user's file, with the characters that a terminal would obey spelt out."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def value_text(name: str, value: Json) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return size_text(value) if name.endswith("_bytes") else f"{value:,}"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, Mapping):
        return value_text(name, [f"{key}: {value_text(name, v)}" for key, v in value.items()])
    if isinstance(value, list | tuple):
        more = f", … ({len(value):,} in all)" if len(value) > _MOST_ITEMS else ""
        # Labels are spelt as they are: True is not "yes", nor the year 2020 "2,020".
        items = (str(item) if isinstance(item, int) else item for item in value[:_MOST_ITEMS])
        return ", ".join(value_text(name, item) for item in items) + more
    return printable(str(value)).replace("\n", "\\n")


def _cells(facts: Mapping[str, Json]) -> list[list[str]]:
    """A name and a text for each fact that has something to show."""
    return [
        [name.removesuffix("_bytes").replace("_", " "), text]
        for name, value in facts.items()
        if value is not None and (text := value_text(name, value))
    ]


def aligned_text(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def facts_text(facts: Mapping[str, Json]) -> str:
    return aligned_text(_cells(facts))


def table_html(title: str, rows: Sequence[Sequence[str]]) -> str:
    body = "".join(
        "<tr>"
        + "".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in row)
        + "</tr>"
        for row in rows
    )
    return f"<div><strong>{html.escape(title)}</strong><table>{body}</table></div>"


def facts_html(title: str, facts: Mapping[str, Json]) -> str:
    return table_html(title, _cells(facts))


class HasFacts(Protocol):
    def _facts(self) -> Facts: ...


def facts_of(thing: HasFacts) -> Facts:
    """The table of a described object or of a model."""
    return thing._facts()  # noqa: SLF001  (kept out of the public API)


class Described:
    """Gives an object a table of facts. A name that ends in `_bytes` is shown as a size."""

    def _facts(self) -> Facts:
        """Values that JSON can hold."""
        raise NotImplementedError

    def __str__(self) -> str:
        return facts_text(self._facts())

    def _repr_html_(self) -> str:
        return facts_html(type(self).__name__, self._facts())
