"""Progress on standard error: bars in a terminal, and plain lines in a pipe or a log."""

import sys
import time
from contextlib import suppress

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from qrff_dask.display import pacing, wording
from qrff_dask.engine.events import Progress, Timeline
from qrff_dask.facts import printable

_LINE_SECONDS = 10.0


def terminal_view() -> pacing.View:
    console = Console(stderr=True, force_jupyter=False)
    return Bars(console) if console.is_interactive and sys.stderr.isatty() else Lines()


def _worth_showing(stage: Progress) -> bool:
    return stage.state != "done" or stage.seconds >= pacing.DELAY_SECONDS


class Bars:
    def __init__(self, console: Console) -> None:
        # Standard output carries results, so it must not be drawn into standard error.
        self._live = Live(console=console, auto_refresh=False, redirect_stdout=False)

    def draw(self, timeline: Timeline, note: str = "") -> None:
        parts: list[Table | Text] = []
        for stage in filter(_worth_showing, timeline.stages):
            done, row = wording.fraction(stage), Table.grid(padding=(0, 1))
            row.add_column(min_width=12, style="bold", no_wrap=True)
            row.add_row(
                Text(printable(stage.stage)),
                ProgressBar(None if done is None else 1, done or 0, width=16),
                Text(wording.joined(wording.count(stage), wording.timing(stage))),
            )
            if details := wording.joined(wording.rate(stage), wording.details(stage)):
                parts += [row, Text(f"  {details}", "dim")]
            else:
                parts.append(row)
        self._live.update(Group(*parts, *([Text(printable(note))] if note else [])))
        self._live.start()
        self._live.refresh()

    def close(self) -> None:
        self._live.stop()


class Lines:
    def __init__(self) -> None:
        self._said: dict[tuple[int, str, str], float] = {}
        self._note = ""

    def draw(self, timeline: Timeline, note: str = "") -> None:
        lines, now = [], time.monotonic()
        for place, stage in enumerate(timeline.stages):
            said = self._said.get(key := (place, stage.stage, stage.state))
            due = said is None or (stage.state == "running" and now - said >= _LINE_SECONDS)
            if due and _worth_showing(stage):
                self._said[key] = now
                lines.append(wording.line(stage))
        if note and note != self._note:
            lines.append(note)
        self._note = note
        with suppress(OSError):  # A log that is full or closed is no reason to lose the job.
            for line in lines:
                print(printable(line), file=sys.stderr, flush=True)

    def close(self) -> None:
        pass
