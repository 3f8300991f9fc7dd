"""The dashboard as an output of a Jupyter cell."""

from IPython.display import DisplayHandle

from qrff_dask.display.panel import panel_html, panel_text
from qrff_dask.engine.events import Timeline


class Dashboard:
    """Plain HTML that is replaced in place, so a saved notebook holds its last state."""

    def __init__(self) -> None:
        self._handle = DisplayHandle()
        self._send = self._handle.display

    def draw(self, timeline: Timeline, note: str = "") -> None:
        forms = {"text/html": panel_html(timeline, note), "text/plain": panel_text(timeline, note)}
        self._send(forms, raw=True)
        self._send = self._handle.update

    def close(self) -> None:
        pass
