"""Progress on standard error: bars in a terminal, and plain lines in a pipe or a log."""

import sys
import time
from contextlib import suppress

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from qrff_dask.display import text
from qrff_dask.engine.events import Progress, Timeline
from qrff_dask.formatting import printable

_LINE_SECONDS = 10.0  # In a pipe or a log, a running stage gets a new line this often.


def terminal_view(min_seconds: float) -> "_BarView | _LineView":
    """Return a view that leaves out the stages which were done in less than `min_seconds`."""
    console = Console(stderr=True, force_jupyter=False)
    if console.is_interactive and sys.stderr.isatty():
        return _BarView(console, min_seconds)
    return _LineView(min_seconds)


def _is_shown(stage: Progress, min_seconds: float) -> bool:
    return stage.state != "done" or stage.seconds >= min_seconds


class _BarView:
    """A bar for each stage, redrawn in place."""

    def __init__(self, console: Console, min_seconds: float) -> None:
        # Standard output carries results, so rich must not redirect it to standard error.
        self._live = Live(console=console, auto_refresh=False, redirect_stdout=False)
        self._min_seconds = min_seconds

    def draw(self, timeline: Timeline, note: str = "") -> None:
        parts: list[Table | Text] = []
        for stage in (s for s in timeline.stages if _is_shown(s, self._min_seconds)):
            done, row = text.fraction_done(stage), Table.grid(padding=(0, 1))
            row.add_column(min_width=12, style="bold", no_wrap=True)
            row.add_row(
                Text(printable(stage.stage)),
                ProgressBar(None if done is None else 1, done or 0, width=16),
                Text(text.join_parts(text.count_text(stage), text.time_text(stage))),
            )
            parts.append(row)
            if details := text.join_parts(text.rate_text(stage), text.details_text(stage)):
                parts.append(Text(f"  {details}", "dim"))
        self._live.update(Group(*parts, *([Text(printable(note))] if note else [])))
        self._live.start()
        self._live.refresh()

    def close(self) -> None:
        self._live.stop()


class _LineView:
    """A plain line whenever a stage changes its state, and at intervals while it runs."""

    def __init__(self, min_seconds: float) -> None:
        self._min_seconds = min_seconds
        self._printed_at: dict[tuple[int, str, str], float] = {}
        self._note = ""

    def draw(self, timeline: Timeline, note: str = "") -> None:
        lines, now = [], time.monotonic()
        for index, stage in enumerate(timeline.stages):
            last = self._printed_at.get(key := (index, stage.stage, stage.state))
            due = last is None or (stage.state == "running" and now - last >= _LINE_SECONDS)
            if due and _is_shown(stage, self._min_seconds):
                self._printed_at[key] = now
                lines.append(text.stage_line(stage))
        if note and note != self._note:
            lines.append(note)
        self._note = note
        with suppress(OSError):  # A log that is full or closed is no reason to lose the job.
            for line in lines:
                print(printable(line), file=sys.stderr, flush=True)

    def close(self) -> None:
        pass
