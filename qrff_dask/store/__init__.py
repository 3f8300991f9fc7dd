"""Code stores and saved models, which are Zarr groups on a disk, on S3 or behind HTTP.

Each folder builds on those listed before it:

- `location/` reads and writes files, on any kind of storage.
- `format/` says what those files hold. `docs/format.md` specifies it.
- `read/` reads rows inside tasks, and checks every byte.
- `write/` writes rows so that a job can be killed at any moment and then resumed.

`handle.py` (`CodeStore`), `models.py` and `export.py` offer them to the rest of the package.
"""
