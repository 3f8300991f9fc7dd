"""The dashboard below a Jupyter cell: the stages, the bytes, the loss curve and the workers."""

import math
from collections.abc import Sequence
from html import escape

from IPython.display import DisplayHandle

from qrff_dask.display import text
from qrff_dask.engine.events import Progress, Timeline
from qrff_dask.formatting import printable

_MAX_WORKERS = 16
_MEMORY_WARNING_SHARE = 0.8  # A worker's bar turns red above this share of its limit.

# The colours follow JupyterLab's theme, and each has a fallback for other front ends.
_TEXT = "var(--jp-ui-font-color1,currentColor)"
_GREY = "var(--jp-ui-font-color2,#808080)"
_BORDER = "rgba(128,128,128,.25)"
_BLUE = "var(--jp-brand-color1,#1976d2)"
_GREEN = "var(--jp-success-color1,#388e3c)"
_ORANGE = "var(--jp-warn-color1,#f57c00)"
_RED = "var(--jp-error-color1,#d32f2f)"
_STATE_COLOURS = {"running": _BLUE, "done": _GREEN, "failed": _RED, "silent": _RED}
_LOSS_COLOURS = dict(zip(text.LOSS_LABELS, (_BLUE, _ORANGE), strict=True))

_FAINT_STYLE = f"color:{_GREY}"
_FRAME_STYLE = (
    f"max-width:760px;box-sizing:border-box;padding:12px 16px;border:1px solid {_BORDER};"
    f"border-radius:6px;display:grid;gap:12px;color:{_TEXT};font-size:13px;line-height:1.45;"
    "font-family:var(--jp-ui-font-family,sans-serif);font-variant-numeric:tabular-nums"
)
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 372, 8, 118  # These bound the loss curve within its SVG.


class Dashboard:
    """A view of plain HTML that is replaced in place, so a saved notebook holds its last state."""

    def __init__(self) -> None:
        self._handle = DisplayHandle()
        self._send = self._handle.display

    def draw(self, timeline: Timeline, note: str = "") -> None:
        plain = "\n".join(filter(None, [*map(text.stage_line, timeline.stages), note]))
        self._send({"text/html": dashboard_html(timeline, note), "text/plain": plain}, raw=True)
        self._send = self._handle.update

    def close(self) -> None:
        pass


def dashboard_html(timeline: Timeline, note: str = "") -> str:
    """Return the whole dashboard. The bytes and the workers are the latest that any stage has."""
    stages = timeline.stages
    cells = [cell for stage in stages for cell in _stage_cells(stage)]
    written = next(filter(None, map(text.written_text, reversed(stages))), "")
    workers = next((_workers_html(stage) for stage in reversed(stages) if stage.workers), "")
    charts = _losses_html(timeline.losses) + workers
    sections = [
        cells and _grid("auto minmax(60px,1fr) auto auto auto", *cells),
        written and _div("", _span("Codes", "font-weight:600;margin-right:10px"), _span(written)),
        charts and _div("display:flex;flex-wrap:wrap;gap:12px 28px", charts),
        note and _span(note, f"{_FAINT_STYLE};overflow-wrap:anywhere"),
    ]
    # The last two classes keep MathJax from reading dollar signs in a path.
    return (
        f'<div class="qrff-dashboard tex2jax_ignore mathjax_ignore" style="{_FRAME_STYLE}">'
        f"{''.join(section for section in sections if section)}</div>"
    )


def _stage_cells(stage: Progress) -> list[str]:
    running = stage.state == "running"
    figures = text.count_text(stage), text.rate_text(stage), text.time_text(stage)
    return [
        _span(stage.stage, "font-weight:600" if running else ""),
        _bar(text.fraction_done(stage) or 0, _STATE_COLOURS.get(stage.state, _GREY)),
        *(_span(words, f"text-align:right;{'' if running else _FAINT_STYLE}") for words in figures),
    ]


def _workers_html(stage: Progress) -> str:
    # On a large cluster the fullest workers matter, as they are the ones that get killed.
    fullest = sorted(stage.workers, key=lambda worker: -worker["memory"])[:_MAX_WORKERS]
    cells = []
    for worker in sorted(fullest, key=lambda worker: (len(worker["name"]), worker["name"])):
        name = f"worker {worker['name']}" if worker["name"].isdigit() else worker["name"]
        used = worker["memory"] / worker["limit"] if worker["limit"] else 0
        cells += [
            _span(name, "overflow-wrap:anywhere"),
            _bar(used, _RED if used > _MEMORY_WARNING_SHARE else _BLUE),
            _span(text.memory_text(worker), f"text-align:right;{_FAINT_STYLE}"),
        ]
    parts = [
        _div("font-weight:600;margin-bottom:3px", "Memory"),
        _grid("auto minmax(40px,1fr) auto", *cells),
    ]
    if others := len(stage.workers) - len(fullest):
        parts.append(_span(f"and {others:,} more, which use less", _FAINT_STYLE))
    # `watch` reads the address from a file, which must not be able to plant a script.
    if stage.dashboard and stage.dashboard.startswith(("http://", "https://", "/")):
        link = (
            f'<a href="{escape(stage.dashboard)}" target="_blank" rel="noopener" '
            f'style="color:var(--jp-content-link-color,{_BLUE})">Dask dashboard</a>'
        )
        parts.append(_div("margin-top:8px", link))
    return _div("flex:1 1 240px;max-width:420px", *parts)


def _losses_html(losses: Sequence[dict[str, float]]) -> str:
    if not (curve := _loss_curve_svg(losses)):
        return ""
    legend = []
    for key, label in text.LOSS_LABELS.items():
        if values := [entry[key] for entry in losses if key in entry]:
            legend.append(_span("●", f"color:{_LOSS_COLOURS[key]};margin:0 4px 0 14px"))
            legend.append(_span(f"{label} {values[-1]:.4g}"))
    return _div("", _span("Loss", "font-weight:600"), *legend, curve)


def _loss_curve_svg(losses: Sequence[dict[str, float]]) -> str:
    """Return the losses against the epoch or step as inline SVG, or "" if none is finite."""
    axis = text.loss_axis(losses[-1] if losses else {})
    entries = [entry for entry in losses if axis in entry]
    lines = {
        colour: [(e[axis], e[key]) for e in entries if math.isfinite(e.get(key, math.nan))]
        for key, colour in _LOSS_COLOURS.items()
    }
    points = [point for line in lines.values() for point in line]
    if not points:
        return ""
    max_time, max_loss = (max(values) or 1.0 for values in zip(*points, strict=True))

    def x(time: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * time / max_time, 1)

    def y(loss: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * loss / max_loss, 1)

    parts = []
    for loss in _ticks(max_loss):
        parts.append(f'<path d="M{_LEFT} {y(loss)}H{_RIGHT}" style="stroke:{_BORDER}"/>')
        parts.append(_svg_label(_LEFT - 6, y(loss) + 4, "end", f"{loss:.3g}"))
    parts += [_svg_label(x(t), _BOTTOM + 16, "middle", f"{t:g}") for t in _ticks(max_time)[1:]]
    parts.append(_svg_label(_LEFT, _BOTTOM + 16, "middle", axis))
    for colour, line in lines.items():
        if line:
            path = " ".join(f"{x(time)},{y(loss)}" for time, loss in line)
            parts.append(
                f'<polyline points="{path}" style="fill:none;stroke:{colour};'
                'stroke-width:2;stroke-linejoin:round"/>'
                f'<circle cx="{x(line[-1][0])}" cy="{y(line[-1][1])}" r="3" style="fill:{colour}"/>'
            )
    return (
        f'<svg viewBox="0 0 384 140" role="img" aria-label="Loss against {axis}" '
        f'style="display:block;width:384px;max-width:100%;margin-top:4px">{"".join(parts)}</svg>'
    )


def _ticks(top: float) -> list[float]:
    """Return three to six round numbers from 0 to `top`."""
    power = 10.0 ** math.floor(math.log10(abs(top) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if top < 6 * power * factor)
    return [index * step for index in range(int(top / step + 1e-9) + 1)]


def _svg_label(x: float, y: float, anchor: str, words: str) -> str:
    style = f"fill:{_GREY};font-size:11px"
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" style="{style}">{words}</text>'


def _span(words: str, style: str = "") -> str:
    """Return text as escaped HTML. All text from outside the package must go through this."""
    return f'<span style="{style}">{escape(printable(words))}</span>'


def _div(style: str, *inner_html: str) -> str:
    return f'<div style="{style}">{"".join(inner_html)}</div>'


def _bar(fraction: float, colour: str) -> str:
    fill = _div(f"height:100%;width:{min(1.0, fraction):.1%};background:{colour}")
    return _div(f"height:6px;border-radius:3px;overflow:hidden;background:{_BORDER}", fill)


def _grid(columns: str, *cells: str) -> str:
    layout = f"display:grid;grid-template-columns:{columns};gap:3px 14px;align-items:center"
    return _div(layout, *cells)
