"""From an experiment's records to its figures and its table."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from workflows.paper.report.figures import FIGURES
from workflows.paper.report.style import save
from workflows.paper.report.tables import TABLES, markdown


def write_report(name: str, records: pd.DataFrame, folder: Path) -> Iterator[Path]:
    """Write each file, and yield its path."""
    for title, draw in FIGURES.get(name, {}).items():
        save(draw(records), path := folder / f"paper-{title}.png")
        yield path
    path = folder / f"{name}.md"
    path.write_text(markdown(TABLES[name](records)), encoding="utf-8")
    yield path
