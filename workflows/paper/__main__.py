"""Rerun the paper's experiments, and draw their figures and tables."""

import argparse
import os
import sys
from contextlib import nullcontext
from pathlib import Path

import distributed
import pandas as pd

from workflows.paper.experiments import EXPERIMENTS
from workflows.paper.report import write_report
from workflows.paper.running import measure


def main(argv: list[str] | None = None) -> None:
    options = _options(argv)
    files = {name: options.output / f"{name}.csv" for name in options.only}
    if options.redraw:
        if missing := [str(path) for path in files.values() if not path.is_file()]:
            sys.exit(f"--redraw needs {', '.join(missing)}. Run once without it.")
    else:
        options.output.mkdir(parents=True, exist_ok=True)
        local = "synchronous" if options.workers == 1 else "processes"
        cluster = distributed.Client(options.scheduler) if options.scheduler else nullcontext()
        with cluster as client:
            # One trial at a time, or a process would take several while others idle.
            scheduling = {"scheduler": local, "num_workers": options.workers, "chunksize": 1}
            for name, path in files.items():
                print(f"Running {name}", file=sys.stderr)
                records = measure(name, options.quick, **({} if client else scheduling))
                records.to_csv(path, index=False)
    for name, path in files.items():
        print(*write_report(name, pd.read_csv(path), options.output), sep="\n")


def _options(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m workflows.paper", description=__doc__)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FOLDER")
    add("--quick", action="store_true", help="few trials and small widths, as a check")
    add("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    add("--redraw", action="store_true", help="use the CSV files already in FOLDER")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--scheduler", metavar="ADDRESS", help="a Dask cluster that can import workflows.paper")
    add("--workers", type=int, default=os.cpu_count(), help="local processes (default: all cores)")
    options = parser.parse_args(argv)
    if options.workers < 1:
        parser.error(f"--workers must be at least 1, got {options.workers}.")
    return options


if __name__ == "__main__":
    main()
