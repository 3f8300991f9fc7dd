"""Feed damaged text and JSON Lines files to `read`, and report all but results and `InputError`s.

    python -m workflows.fuzz --inputs 20000

Input number N is the same in every run, and `--first N --inputs 1 --save FILE` writes it out. The
inputs are read in one child process at a time, under limits of memory and time, so a crash is
reported like any other failure. It needs a system with POSIX signals.
"""

import argparse
import json
import random
import resource
import signal
import subprocess
import sys
import tempfile
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MAX_BYTES = 2**31
MAX_SECONDS = 60  # This is for one input, and allows for a busy machine.

CELLS = ["1", "-2.5", "1,5", "1e999", "NA", "", "a", "b c", "é", "2024-01-31", "3/4/21", "12:30"]
CELLS += ['"a, b"', '"two\nlines"', "'q'", '5"', '"open', "#1", "Total", "$5", "y", "9" * 30]
PIECES = [*(b"%c" % byte for byte in b"\"',;\t|\\#%{}[]: \r\n\0\x1a\xff\xe4"), b"\r\n", b"null\n"]
PIECES += [b"\xef\xbb\xbf", b"\xff\xfe", b"# note\n", b"\\ud800", b"[" * 5000, b'{"a":' * 5000]
PIECES += [b"[null,", b"null", b"NaN", b"@data\n", b"0:", b"99999999999:1", b"-", b"9" * 5000]


def json_value(rng: random.Random, depth: int = 0) -> Any:
    kind = rng.randrange(7 if depth < 3 else 4)
    if kind < 4:
        return rng.choice([None, None, True, 1, 2.5, 2**70, rng.choice(CELLS), "2024-01-31"])
    if kind < 6:
        return [json_value(rng, depth + 2) for _ in range(rng.randrange(4))]
    return {rng.choice("ab"): json_value(rng, depth + 1) for _ in range(rng.randrange(3))}


def json_lines(rng: random.Random, n: int) -> list[str]:
    keys = rng.sample(["a", "b", "a.b", "a[0]", " a", ""], rng.randint(1, 3))
    usual, odd_share = {key: json_value(rng) for key in keys}, rng.choice([0, 0.1, 1])
    rows = [
        {key: json_value(rng) if rng.random() < odd_share else usual[key] for key in keys}
        for _ in range(n)
    ]
    return [json.dumps(row | {"x": rng.random(), "y": rng.randrange(2)}) for row in rows]


def delimited_lines(rng: random.Random, n: int, delimiter: str) -> list[str]:
    choices = [rng.sample(CELLS, rng.randint(1, 2)) for _ in range(rng.randrange(4))]
    rows = [[*map(rng.choice, choices), str(rng.randrange(99)), rng.choice("01")] for _ in range(n)]
    return list(map(delimiter.join, [[*"abc"[: len(choices)], "x", "y"], *rows]))


def valid_lines(rng: random.Random) -> list[str]:
    n, kind = rng.choice([1, 3, 12, 40]), rng.random()
    if kind < 0.35:
        return json_lines(rng, n)
    if kind < 0.42:
        return [f"{i % 2} 1:{rng.random():.2} {rng.randint(2, 9)}:1" for i in range(n)]
    if kind < 0.5:
        header, *rows = delimited_lines(rng, n, ",")
        types = ["numeric", "string", "{0,1}", "date"]
        attributes = [f"@attribute {name} {rng.choice(types)}" for name in header.split(",")]
        return ["@relation r", *attributes, "@data", *rows]
    return delimited_lines(rng, n, rng.choice(",,;\t| "))[rng.random() < 0.2 :]


def make_input(number: int) -> tuple[bytes, dict[str, Any], int]:
    """Return a file's bytes, the options with which to read it, and the size of its spans."""
    rng = random.Random(number)
    data = bytearray(rng.choice(["\n", "\n", "\r\n", "\r"]).join([*valid_lines(rng), ""]).encode())
    for _ in range(rng.choice([0, 1, 1, 2, 5])):
        at = rng.randint(0, len(data))
        if rng.random() < 0.3:
            at = data.rfind(b"\n", 0, at) + 1
        piece = rng.choice([b"", rng.choice(PIECES), rng.choice(PIECES), data[at // 2 : at][:80]])
        data[at : at + rng.choice([0, 0, 1, 9, 60])] = piece
    options: dict[str, Any] = {"target": rng.choice(["y", "y", "a", -1, None])}
    further = {"format": rng.choice(["jsonl", "csv"]), "header": False, "missing": ["1"]}
    further |= {"skip_rows": 1, "categorical": [0], "drop": [0], "decimal": ","}
    options |= {name: value for name, value in further.items() if rng.random() < 0.05}
    return bytes(data), options, rng.choice([150, 2**23, 2**23])


def read_inputs(numbers: range) -> None:
    """Read each input in this process. Print its number before, and any failure after."""
    import dask

    import qrff_dask as qd
    from qrff_dask.io.text import lines

    resource.setrlimit(resource.RLIMIT_DATA, (MAX_BYTES, MAX_BYTES))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        for number in numbers:
            print(number, flush=True)
            signal.alarm(MAX_SECONDS)
            data, options, lines.SPAN_BYTES = make_input(number)
            (path := Path(folder, "input")).write_bytes(data)
            try:
                table = qd.read(path, **options)
                assert dask.compute(table.X, table.y)[0].shape == table.X.shape
            except qd.InputError:
                pass
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                print(number, f"{error!a:.200} in {place.name}, {place.filename}", flush=True)


def failures(first: int, count: int) -> Iterator[str]:
    """Yield a line for each input that fails. After a crash, a new child goes on with the next."""
    stop = first + count
    while first < stop:
        command = [sys.executable, "-m", "workflows.fuzz", "--child", f"--first={first}"]
        child = subprocess.run(
            [*command, f"--inputs={stop - first}"],
            cwd=Path(__file__).parents[1],
            stdout=subprocess.PIPE,
            text=True,
        )
        printed = child.stdout.splitlines() or [str(stop)]
        yield from (line for line in printed if not line.isdigit())
        first = int(printed[-1].split()[0]) + 1
        if child.returncode:
            yield f"{first - 1} ended the process with the status {child.returncode}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--inputs", type=int, default=20_000)
    parser.add_argument("--save", type=Path, help="Write the first input here, and read none.")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.save:
        data, *rest = make_input(options.first)
        options.save.write_bytes(data)
        print(*rest)
    elif options.child:
        read_inputs(range(options.first, options.first + options.inputs))
    else:
        found = list(failures(options.first, options.inputs))
        print(*found, f"{len(found)} of {options.inputs:,} inputs failed.", sep="\n")
        sys.exit(bool(found))


if __name__ == "__main__":
    main()
