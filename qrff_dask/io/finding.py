"""Finds the files behind the paths, URLs, globs and folders that the caller names."""

import glob
import math
import os
import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

import fsspec
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from qrff_dask.aliases import StorageOptions
from qrff_dask.columns.rules import USUAL_RULES, ReadingRules
from qrff_dask.errors import InputError
from qrff_dask.formatting import printable
from qrff_dask.io.files import ZARR_METADATA_FILES, File, is_http, stamp_of

FileInfo = Mapping[str, Any]


def find_files(
    paths: Any, storage_options: StorageOptions | None, rules: ReadingRules = USUAL_RULES
) -> list[File]:
    """Return the files of each path, URL, glob or folder in order, with part-2 before part-10."""
    given = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError(
            f"Expected a path, a URL, a frame or a list of them, got {given!r:.100}. Arrays need "
            "no reading: pass them as they are."
        )
    files = []
    for url in map(os.fspath, given):
        try:
            options = (storage_options or {}) if "://" in url else {}
            fs, path = fsspec.core.url_to_fs(url, **options)
            fs.invalidate_cache()
            found = list(_find(fs, path, rules)) if url else []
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


def match_glob(fs: AbstractFileSystem, pattern: str) -> dict[str, FileInfo]:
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


def _glob_below(fs: AbstractFileSystem, root: str, rest: list[str]) -> dict[str, FileInfo]:
    """Return the matches of the pattern's parts `rest` in the folder `root`, taken literally."""
    if not glob.has_magic(root):
        return fs.glob("/".join([root, *rest]), detail=True)
    # fsspec has no way to escape a bracket, so the pattern is applied here.
    depth = None if "**" in rest else len(rest)
    inside = fs.find(root, maxdepth=depth, withdirs=True, detail=True)
    pattern = re.compile(fsspec.utils.glob_translate("/".join(rest)))
    return {path: info for path, info in inside.items() if pattern.match(path[len(root) + 1 :])}


def _find(fs: AbstractFileSystem, path: str, rules: ReadingRules) -> Iterator[File]:
    """Yield the files at a path. It is taken for a glob only if nothing has that very name."""
    if info := _info(fs, path):
        yield from _walk(fs, path, info)
    elif glob.has_magic(path):
        matches = rules.run(match_glob, fs, path)
        for match in _natural_order(list(matches)):
            yield from _walk(fs, match, _info(fs, match, matches[match]))


def _info(fs: AbstractFileSystem, path: str, listed: FileInfo | None = None) -> FileInfo | None:
    """Return what a listing said of a file if that is complete, and otherwise ask about it."""
    is_local = isinstance(fs, LocalFileSystem)
    if listed and ("ETag" in listed or (is_local and not listed.get("islink"))):
        return listed
    try:
        info = fs.info(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    # A page of links serves as a folder.
    page = is_http(fs) and info.get("mimetype") == "text/html" and fs.isdir(path)
    return {"type": "directory"} if page else info


def _walk(
    fs: AbstractFileSystem, path: str, info: FileInfo | None, names: tuple = ()
) -> Iterator[File]:
    """Yield the file at a path or those below it. `names` lead there from the caller's folder."""
    if info and info["type"] == "file":
        size = math.inf if info.get("size") is None else info["size"]
        yield File(fs=fs, path=path, size=size, stamp=stamp_of(info), folders=names[:-1])
    elif info and info["type"] == "directory":
        inside = {entry["name"].rstrip("/"): entry for entry in fs.ls(path, detail=True)}
        marks = [f"{path}/{mark}" for mark in ZARR_METADATA_FILES if f"{path}/{mark}" in inside]
        visible = [name for name in inside if name != path.rstrip("/") and not is_hidden(name)]
        for name in marks[:1] or _natural_order(visible):
            below = (*names, name.rpartition("/")[2])
            yield from _walk(fs, name, _info(fs, name, inside[name]), below)


def is_hidden(path: str) -> bool:
    return path.rpartition("/")[2].startswith((".", "_"))


def _is_inside(path: str, folders: Mapping[str, FileInfo]) -> bool:
    return any(path[: slash.start()] in folders for slash in re.finditer("/", path))


def _natural_order(paths: list[str]) -> list[str]:
    return sorted(paths, key=lambda p: (re.sub(r"\d+", lambda m: m[0].zfill(30), p), p))
