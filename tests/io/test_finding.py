import fsspec
import pytest

import qrff_dask as qd

FILES = {
    "all/2024/01/a.csv": 1,
    "all/2024/02/a.csv": 2,
    "all/b.csv": 3,
    "all/.checkpoints/a.csv": 4,
    "all/_temporary/0/a.csv": 5,
    "run[1]/a.csv": 6,
    "run[1]/deep/a.csv": 7,
    "run1/a.csv": 8,
    "_own/a.csv": 9,
}
PATTERNS = {
    "all": [1, 2, 3],
    "all/": [1, 2, 3],
    "all/*": [1, 2, 3],
    "all/**": [1, 2, 3],
    "all/**/*": [1, 2, 3],
    "all/**/*.csv": [1, 2, 3],
    "all/*/*/a.csv": [1, 2],
    "all/_temporary/**": [5],
    "a*/_t*/0/a.csv": [5],
    "_own/*.csv": [9],
    "run[1]": [6, 7],
    "run[1]/*.csv": [6],
    "run[1]/**/*.csv": [6, 7],
    "run[12]/*.csv": [8],
}


@pytest.mark.parametrize("where", ["local", pytest.param("s3", marks=pytest.mark.slow)])
def test_each_file_is_found_once(where, tmp_path, request):
    root, options = request.getfixturevalue("s3") if where == "s3" else (str(tmp_path), {})
    fs = fsspec.filesystem("s3", **options) if options else fsspec.filesystem("file")
    for name, number in FILES.items():
        if not options:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        fs.pipe_file(f"{root}/{name}", f"x,y\n0,{number}\n".encode())
    found = {
        pattern: qd.read(f"{root}/{pattern}", target="y", storage_options=options)
        .y.compute()
        .tolist()
        for pattern in PATTERNS
    }
    assert found == PATTERNS


def test_links_are_followed(save, tmp_path):
    real = save("x,y\n0,1\n", "real/a.csv")
    (tmp_path / "links").mkdir()
    (tmp_path / "links/file.csv").symlink_to(real)
    (tmp_path / "links/folder").symlink_to(real.parent)
    (tmp_path / "links/broken").symlink_to(tmp_path / "absent")
    for pattern in "links", "links/*":
        assert qd.read(tmp_path / pattern, target="y").y.compute().tolist() == [1, 1]
