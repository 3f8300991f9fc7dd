"""Inputs that the first release misread. Run by that release, this prints what it made of them.

python tests/io/misread.py > tests/fixtures/release-1/misread.json
"""

import io
import json
import tarfile
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import qrff_dask as qd

ARFF = "@relation r\n@attribute x real\n@attribute y {a,b}\n@data\n"
TEXTS = {
    "single quotes": "'x','y'\n'1','a'\n'2','b'\n'1','a'\n",
    "escaped quotes": 'x,y\n1,"say \\"a\\" twice"\n2,b\n',
    "blanks in quotes": 'x,y\n1,"a, ""b"""\n2,b\n',
    "header of years": "land,2019,2020\na,1.5,2.5\nb,3.5,0.5\n",
    "index with a gap": "id,x,y\n1,5,a\n2,6,\n3,7,b\n4,5,a\n",
    "months": "month,y\n2020-01,a\n2020-02,b\n2020-01,a\n",
    "far cell": "x,y\n" + "".join(f"{i % 11},a\n" for i in range(22)) + "999999,b\n",
    "ARFF comment": ARFF + "1,a % checked\n2,b\n",
    "ARFF quotes": ARFF + "1,'a'\n2,\"b\"\n",
}
NAMES = [*TEXTS, "tar", "binary strings", "double star"]


def write(name, folder):
    """Write the input, and give the path to read."""
    path = Path(folder, "in", "deep", "file")
    path.parent.mkdir(parents=True)
    if name == "tar":
        data, member = b"x,y\n" + b"1,a\n2,b\n" * 7000, tarfile.TarInfo("rows.csv")
        member.size = len(data)
        with tarfile.open(path, "w", format=tarfile.USTAR_FORMAT) as archive:
            archive.addfile(member, io.BytesIO(data))
    elif name == "binary strings":
        pq.write_table(pa.table({"x": [1, 2], "town": [b"p", b"q"], "y": ["a", "b"]}), path)
    else:
        path.write_text(TEXTS.get(name, "x,y\n1,a\n2,b\n"))
    return f"{folder}/in/**" if name == "double star" else path


def values(table):
    return {
        "rows": len(table),
        "X": table.X[-4:].compute().tolist(),
        "y": table.y[-4:].compute().tolist(),
    }


if __name__ == "__main__":
    for number, name in enumerate(NAMES):
        with tempfile.TemporaryDirectory() as folder:
            table = qd.read(write(name, folder), target=-1)
            found = json.dumps(values(table) | {"schema": table._schema.to_json()})
        print(f'{"," if number else "{"}"{name}": {found}')
    print("}")
