"""Finds the files behind the paths, URLs, globs and folders that the caller names."""

import glob
import math
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.columns.rules import USUAL_RULES, ReadingRules
from qrff_dask.errors import InputError
from qrff_dask.formatting import printable
from qrff_dask.io.files import ZARR_METADATA_FILES, File, is_http, stamp_of

FileInfo = Mapping[str, Any]

_HIDDEN_PREFIXES = (".", "_")


def find_files(
    paths: PathLike | Sequence[PathLike],
    storage_options: StorageOptions | None,
    rules: ReadingRules = USUAL_RULES,
) -> list[File]:
    """Return the files of each path, URL, glob or folder in order, with part-2 before part-10."""
    given: list[Any] = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError(
            f"Expected a path, a URL, a frame or a list of them, got {given!r:.100}. Arrays need "
            "no reading: pass them as they are."
        )
    files, listing_id = [], uuid.uuid4().hex
    for url in map(os.fspath, given):
        try:
            options = (storage_options or {}) if "://" in url else {}
            fs, path = fsspec.core.url_to_fs(url, **options)
            fs.invalidate_cache()
            found = list(_Finder(fs, listing_id).files(path, rules)) if url else []
        except (OSError, ImportError, ValueError) as error:
            raise InputError(
                f"{printable(url)} cannot be opened: {printable(str(error))}. Check the address "
                "and storage_options; s3:// needs `pip install qrff_dask[s3]`."
            ) from None
        if not found:
            raise InputError(
                f"There is no file at {printable(url)!r}. Check the path; a pipe must be saved "
                "to a file first, since the input is read more than once."
            )
        files += found
    return files


def match_glob(fs: fsspec.AbstractFileSystem, pattern: str) -> dict[str, FileInfo]:
    """Return a glob's matches, except those in a hidden folder or in a folder that also matches."""
    # The root is the longest start of the pattern that is plain, or that exists under that name.
    names = pattern.split("/")
    depth = next(i for i, name in enumerate(names) if glob.has_magic(name))
    for end in range(len(names) - 1, depth, -1):
        if "*" not in (folder := "/".join(names[:end])) and fs.isdir(folder):
            depth = end
            break
    root, rest = "/".join(names[:depth]), names[depth:]
    # A hidden folder is entered only where the pattern spells out its first character.
    asked_for = [name for name in rest if is_hidden(name)]
    matches = {
        path: info
        for path, info in _glob_below(fs, root, rest).items()
        if not is_hidden(path)
        and all(
            not is_hidden(name) or any(fnmatchcase(name, asked) for asked in asked_for)
            for name in path.split("/")[depth:]
        )
    }
    if rest[-1] == "**" and root in matches:
        return {root: matches[root]}
    return {path: info for path, info in matches.items() if not _is_inside(path, matches)}


def _glob_below(fs: fsspec.AbstractFileSystem, root: str, rest: list[str]) -> dict[str, FileInfo]:
    """Return the matches of the pattern's parts `rest` in the folder `root`, taken literally."""
    if not glob.has_magic(root):
        return fs.glob("/".join([root, *rest]), detail=True)
    # fsspec has no way to escape a bracket, so the pattern is applied here.
    depth = None if "**" in rest else len(rest)
    inside = fs.find(root, maxdepth=depth, withdirs=True, detail=True)
    pattern = re.compile(fsspec.utils.glob_translate("/".join(rest)))
    return {path: info for path, info in inside.items() if pattern.match(path[len(root) + 1 :])}


@dataclass(frozen=True)
class _Finder:
    """Lists files on one file system. `listing_id` identifies the call that found them."""

    fs: fsspec.AbstractFileSystem
    listing_id: str

    def files(self, path: str, rules: ReadingRules) -> Iterator[File]:
        """Yield the files at a path. It is taken for a glob only if nothing has that very name."""
        if info := self._info(path):
            yield from self._walk(path, info, ())
        elif glob.has_magic(path):
            matches = rules.run(match_glob, self.fs, path)
            for match in _natural_order(list(matches)):
                yield from self._walk(match, self._full_info(match, matches[match]), ())

    def _info(self, path: str) -> FileInfo | None:
        try:
            info = self.fs.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        # A page of links serves as a folder.
        page = is_http(self.fs) and info.get("mimetype") == "text/html" and self.fs.isdir(path)
        return {"type": "directory"} if page else info

    def _full_info(self, path: str, listed: FileInfo) -> FileInfo | None:
        """Return a listing's entry if it is complete, and otherwise ask about the file itself."""
        local = isinstance(self.fs, LocalFileSystem) and not listed.get("islink")
        return listed if local or "ETag" in listed else self._info(path)

    def _walk(self, path: str, info: FileInfo | None, folders: tuple[str, ...]) -> Iterator[File]:
        if info and info["type"] == "file":
            size = math.inf if info.get("size") is None else info["size"]
            yield File(
                fs=self.fs,
                path=path,
                size=size,
                stamp=stamp_of(info),
                listing_id=self.listing_id,
                folders=folders[:-1],
            )
        elif info and info["type"] == "directory":
            inside = {entry["name"].rstrip("/"): entry for entry in self.fs.ls(path, detail=True)}
            marks = [f"{path}/{mark}" for mark in ZARR_METADATA_FILES if f"{path}/{mark}" in inside]
            visible = [name for name in inside if name != path.rstrip("/") and not is_hidden(name)]
            for name in marks[:1] or _natural_order(visible):
                below = (*folders, name.rpartition("/")[2])
                yield from self._walk(name, self._full_info(name, inside[name]), below)


def is_hidden(path: str) -> bool:
    return path.rpartition("/")[2].startswith(_HIDDEN_PREFIXES)


def _is_inside(path: str, folders: Mapping[str, FileInfo]) -> bool:
    return any(path[: slash.start()] in folders for slash in re.finditer("/", path))


def _natural_order(paths: list[str]) -> list[str]:
    return sorted(paths, key=lambda p: (re.sub(r"\d+", lambda m: m[0].zfill(30), p), p))
