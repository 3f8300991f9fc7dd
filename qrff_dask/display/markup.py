"""Pieces of HTML in JupyterLab's theme. Each colour has a fallback for other front ends."""

from html import escape

from qrff_dask.facts import printable

TEXT = "var(--jp-ui-font-color1,currentColor)"
FAINT = "var(--jp-ui-font-color2,#808080)"
RULE = "rgba(128,128,128,.25)"
BLUE = "var(--jp-brand-color1,#1976d2)"
GREEN = "var(--jp-success-color1,#388e3c)"
ORANGE = "var(--jp-warn-color1,#f57c00)"
RED = "var(--jp-error-color1,#d32f2f)"


def box(style: str, *inner: str) -> str:
    """`inner` is HTML already."""
    return f'<div style="{style}">{"".join(inner)}</div>'


def text(words: str, style: str = "") -> str:
    return f'<span style="{style}">{escape(printable(words))}</span>'


def bar(fraction: float, colour: str) -> str:
    fill = box(f"height:100%;width:{min(1.0, fraction):.1%};background:{colour}")
    return box(f"height:6px;border-radius:3px;overflow:hidden;background:{RULE}", fill)


def grid(columns: str, *cells: str) -> str:
    layout = f"display:grid;grid-template-columns:{columns};gap:3px 14px;align-items:center"
    return box(layout, *cells)
