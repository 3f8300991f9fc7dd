"""The live curve of the losses, as inline SVG."""

import math
from collections.abc import Sequence

from qrff_dask.display.markup import BLUE, FAINT, ORANGE, RULE
from qrff_dask.display.wording import LOSSES, loss_axis

COLOURS = dict(zip(LOSSES, (BLUE, ORANGE), strict=True))
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 372, 8, 118


def curve_svg(losses: Sequence[dict[str, float]]) -> str:
    """Empty if there is no finite loss."""
    axis = loss_axis(losses[-1] if losses else {})
    entries = [entry for entry in losses if axis in entry]
    lines = {
        name: [(e[axis], e[name]) for e in entries if math.isfinite(e.get(name, math.nan))]
        for name in LOSSES
    }
    points = [point for line in lines.values() for point in line]
    if not points:
        return ""
    last, top = (max(values) or 1.0 for values in zip(*points, strict=True))

    def x(time: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * time / last, 1)

    def y(loss: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * loss / top, 1)

    parts = []
    for loss in _ticks(top):
        parts.append(f'<path d="M{_LEFT} {y(loss)}H{_RIGHT}" style="stroke:{RULE}"/>')
        parts.append(_label(_LEFT - 6, y(loss) + 4, "end", f"{loss:.3g}"))
    parts += [_label(x(time), _BOTTOM + 16, "middle", f"{time:g}") for time in _ticks(last)[1:]]
    parts.append(_label(_LEFT, _BOTTOM + 16, "middle", axis))
    for name, line in lines.items():
        if line:
            path = " ".join(f"{x(time)},{y(loss)}" for time, loss in line)
            parts.append(
                f'<polyline points="{path}" style="fill:none;stroke:{COLOURS[name]};'
                'stroke-width:2;stroke-linejoin:round"/>'
                f'<circle cx="{x(line[-1][0])}" cy="{y(line[-1][1])}" r="3" '
                f'style="fill:{COLOURS[name]}"/>'
            )
    return (
        f'<svg viewBox="0 0 384 140" role="img" aria-label="Loss against {axis}" '
        f'style="display:block;width:384px;max-width:100%;margin-top:4px">{"".join(parts)}</svg>'
    )


def _ticks(top: float) -> list[float]:
    """Three to six round numbers from 0 to `top`."""
    power = 10.0 ** math.floor(math.log10(abs(top) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if top < 6 * power * factor)
    return [index * step for index in range(int(top / step + 1e-9) + 1)]


def _label(x: float, y: float, anchor: str, words: str) -> str:
    style = f"fill:{FAINT};font-size:11px"
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" style="{style}">{words}</text>'
