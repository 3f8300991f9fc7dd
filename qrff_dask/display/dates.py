"""An axis of dates in a small panel."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_TICKS, _MOST_TICKS = 2, 6


def mark_dates(ax: "Axes") -> None:
    """Few and short labels along x, so that they do not run into each other."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(minticks=_FEWEST_TICKS, maxticks=_MOST_TICKS)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
