"""The dashboard's content: stages, bytes, the loss curve and the workers."""

from html import escape

from qrff_dask.display import markup as m
from qrff_dask.display import wording
from qrff_dask.display.curve import COLOURS, curve_svg
from qrff_dask.engine.events import Progress, Timeline

_MOST_WORKERS = 16
_NEARLY_FULL = 0.8
_STATE_COLOURS = {"running": m.BLUE, "done": m.GREEN, "failed": m.RED, "silent": m.RED}
_FAINT = f"color:{m.FAINT}"
_FRAME = (
    f"max-width:760px;box-sizing:border-box;padding:12px 16px;border:1px solid {m.RULE};"
    f"border-radius:6px;display:grid;gap:12px;color:{m.TEXT};font-size:13px;line-height:1.45;"
    "font-family:var(--jp-ui-font-family,sans-serif);font-variant-numeric:tabular-nums"
)


def panel_text(timeline: Timeline, note: str = "") -> str:
    """For a front end that shows no HTML."""
    return "\n".join(filter(None, [*map(wording.line, timeline.stages), note]))


def panel_html(timeline: Timeline, note: str = "") -> str:
    stages = timeline.stages
    cells = [cell for stage in stages for cell in _stage_cells(stage)]
    saving = next(filter(None, map(wording.saving, reversed(stages))), "")
    columns = _losses(timeline) + next((_workers(s) for s in reversed(stages) if s.workers), "")
    sections = [
        cells and m.grid("auto minmax(60px,1fr) auto auto auto", *cells),
        saving and m.box("", m.text("Codes", "font-weight:600;margin-right:10px"), m.text(saving)),
        columns and m.box("display:flex;flex-wrap:wrap;gap:12px 28px", columns),
        note and m.text(note, f"{_FAINT};overflow-wrap:anywhere"),
    ]
    # The last two classes keep MathJax from reading dollar signs in a path.
    return (
        f'<div class="qrff-dashboard tex2jax_ignore mathjax_ignore" style="{_FRAME}">'
        f"{''.join(part for part in sections if part)}</div>"
    )


def _stage_cells(stage: Progress) -> list[str]:
    running = stage.state == "running"
    figures = wording.count(stage), wording.rate(stage), wording.timing(stage)
    return [
        m.text(stage.stage, "font-weight:600" if running else ""),
        m.bar(wording.fraction(stage) or 0, _STATE_COLOURS.get(stage.state, m.FAINT)),
        *(m.text(words, f"text-align:right;{'' if running else _FAINT}") for words in figures),
    ]


def _losses(timeline: Timeline) -> str:
    if not (curve := curve_svg(timeline.losses)):
        return ""
    legend = []
    for key, name in wording.LOSSES.items():
        if values := [entry[key] for entry in timeline.losses if key in entry]:
            legend.append(m.text("●", f"color:{COLOURS[key]};margin:0 4px 0 14px"))
            legend.append(m.text(f"{name} {values[-1]:.4g}"))
    return m.box("", m.text("Loss", "font-weight:600"), *legend, curve)


def _workers(stage: Progress) -> str:
    # On a large cluster the fullest matter, as they are the ones that get killed.
    fullest = sorted(stage.workers, key=lambda worker: -worker["memory"])[:_MOST_WORKERS]
    cells = []
    for worker in sorted(fullest, key=lambda worker: (len(worker["name"]), worker["name"])):
        name = f"worker {worker['name']}" if worker["name"].isdigit() else worker["name"]
        used = worker["memory"] / worker["limit"] if worker["limit"] else 0
        cells += [
            m.text(name, "overflow-wrap:anywhere"),
            m.bar(used, m.RED if used > _NEARLY_FULL else m.BLUE),
            m.text(wording.memory(worker), f"text-align:right;{_FAINT}"),
        ]
    parts = [
        m.box("font-weight:600;margin-bottom:3px", "Memory"),
        m.grid("auto minmax(40px,1fr) auto", *cells),
    ]
    if others := len(stage.workers) - len(fullest):
        parts.append(m.text(f"and {others:,} more, which use less", _FAINT))
    # A watcher reads the address from a file, which must not be able to plant a script.
    if stage.dashboard and stage.dashboard.startswith(("http://", "https://", "/")):
        link = (
            f'<a href="{escape(stage.dashboard)}" target="_blank" rel="noopener" '
            f'style="color:var(--jp-content-link-color,{m.BLUE})">Dask dashboard</a>'
        )
        parts.append(m.box("margin-top:8px", link))
    return m.box("flex:1 1 240px;max-width:420px", *parts)
