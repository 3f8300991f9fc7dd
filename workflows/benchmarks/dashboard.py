"""What the dashboard costs as a share of a run, measured in a real Jupyter kernel.

    python -m workflows.benchmarks.dashboard [--rows N] [--repeats R]

A run encodes and trains. Runs with and without the dashboard alternate, and the cost is the mean
over the pairs, with its standard error. The browser's work is not part of it.
"""

import argparse
import json
import statistics

import nbformat
from nbclient import NotebookClient

SETUP = """
import json, tempfile, time
import numpy as np
import qrff_dask as qd

X = np.random.default_rng(0).normal(size=({rows}, 16))
y = X[:, 0] * X[:, 1] > 0
seconds = {{"auto": [], "off": []}}

def run(how):
    with qd.progress(how != "off" and how), tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        store = qd.write_codes(X, folder + "/codes.zarr", encoder=qd.QuantizedRFF(1024), y=y)
        qd.KernelSGDClassifier(max_epochs=8, tol=None).fit(store)
        return time.perf_counter() - start

run("off")  # Compiling is not part of a run.
"""


def measure(rows: int, repeats: int) -> dict[str, list[float]]:
    """The seconds of each run, with the dashboard ("auto") and without ("off")."""
    # Each goes first equally often, so that a drift in the machine's speed cancels.
    order = [how for i in range(repeats) for how in ("auto", "off")[:: 1 if i % 2 else -1]]
    runs = [f"seconds[{how!r}].append(run({how!r}))" for how in order]
    sources = [SETUP.format(rows=rows), *runs, "print(json.dumps(seconds))"]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    NotebookClient(notebook, timeout=None, kernel_name="python3").execute()
    return json.loads(notebook.cells[-1].outputs[0].text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=30)
    arguments = parser.parse_args()
    seconds = measure(arguments.rows, arguments.repeats)
    for how, label in (("off", "without"), ("auto", "with")):
        low, middle, high = (f(seconds[how]) for f in (min, statistics.median, max))
        print(f"{label} the dashboard: median {middle:.2f} s, from {low:.2f} to {high:.2f} s")
    shares = [on / off - 1 for on, off in zip(seconds["auto"], seconds["off"], strict=True)]
    error = f" ± {statistics.stdev(shares) / len(shares) ** 0.5:.2%}" if shares[1:] else ""
    print(f"cost: {statistics.mean(shares):.2%}{error} of a run")


if __name__ == "__main__":
    main()
