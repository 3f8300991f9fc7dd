"""Adds the columns that a file's path gives: its key=value folders, its name and its folder's."""

import dataclasses
import urllib.parse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from qrff_dask.columns.inputs import Input, LoadedSpan, LoadRequest, ReadRequest, Span
from qrff_dask.columns.messages import option_hint
from qrff_dask.columns.names import find_columns, match_names
from qrff_dask.io.files import File


@dataclass(frozen=True, kw_only=True)
class InputWithPaths(Input):
    """The input `stored` with further columns. `values` has each one's value in each file."""

    stored: Input
    values: Mapping[int, tuple[str | None, ...]]

    def load(self, span: Span, wanted: LoadRequest) -> LoadedSpan:
        own = [position for position in wanted.columns if position not in self.values]
        loaded = self.stored.load(span, wanted._replace(columns=own))
        lengths = self.file_lengths or [loaded.rows]
        files = np.repeat(np.arange(len(lengths)), lengths)
        added = {
            position: pa.array(self.values[position], pa.string()).take(files)
            for position in wanted.columns
            if position in self.values
        }
        return loaded._replace(columns={**loaded.columns, **added})

    def name_row(self, span: Span, row: int) -> str:
        return self.stored.name_row(span, row)


def with_path_columns(
    input: Input, files: list[File], request: ReadRequest, first: Input | None
) -> Input:
    """Return the input of these files with the columns of their paths, unless it has such itself.

    Only the key=value folders inside a given folder are features unasked. A file lacks no column
    that the `first` has from its path: the value is missing instead.
    """
    if request.targets_only:
        return input
    rows = [_path_values(file, bool(request.options.path_columns)) for file in files]
    inherited = [first.names[i] for i in first.values] if isinstance(first, InputWithPaths) else []
    features = request.rules.run(folder_features, files[0], input.format)
    keys, stored_names = list(dict.fromkeys([*features, *rows[0], *inherited])), input.real_names
    keys = [key for key in keys if not match_names([key], stored_names)]
    if input.kind != "table":  # The only column of a matrix is its target.
        keys, stored_names = [key for key in keys if key == request.expected_target], ()
    if not keys:
        return input

    names = (*stored_names, *keys)
    asked = [name for key in request.options.categorical or () for name in find_columns(key, names)]
    ignored = {i: reason for i, reason in input.ignored.items() if i < len(stored_names)}
    for position, key in enumerate(keys, len(stored_names)):
        if input.kind == "table" and key not in [*features, *asked]:
            hint = option_hint("categorical", [key])
            ignored[position] = f"it is a part of the path. To make it a feature: {hint}"
    # Positions count the folders of Parquet files, as other readers of that format do.
    n_counted = sum(key in features for key in keys) if input.format == "parquet" else 0
    fields = {field.name: getattr(input, field.name) for field in dataclasses.fields(Input)}
    fields |= {
        "names": names,
        "ignored": ignored,
        "n_path_columns": len(keys) - n_counted if input.kind == "table" else 0,
    }
    values = {
        i: tuple(row.get(key) for row in rows) for i, key in enumerate(keys, len(stored_names))
    }
    return InputWithPaths(**fields, stored=input, values=values)


def folder_features(file: File, format: str) -> list[str]:
    """Return the keys of the key=value folders between the one that the caller gave and a file.

    They are the same for every `format`, which only a substitute under other rules needs.
    """
    return list(_key_values(file.folders))


def _path_values(file: File, with_names: bool) -> dict[str, str | None]:
    *folders, name = file.path.split("/")[: -1 if file.is_zarr else None]
    values = _key_values(folders)
    if with_names:
        values = {"file": name, "folder": folders[-1] if folders else None} | values
    return values


def _key_values(folders: Sequence[str]) -> dict[str, str | None]:
    pairs = (urllib.parse.unquote(folder).partition("=") for folder in folders if "=" in folder)
    return {key: None if "HIVE_DEFAULT" in value else value for key, _, value in pairs if key}
