"""From the paths, URLs, globs and folders that the caller names to their files."""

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
from qrff_dask.errors import InputError
from qrff_dask.facts import printable
from qrff_dask.io.files import ZARR_MARKS, File, is_http, stamp_of

Info = Mapping[str, Any]

_HIDDEN = (".", "_")


def find(
    paths: PathLike | Sequence[PathLike],
    storage_options: StorageOptions | None,
    *,
    first_release: bool = False,
) -> list[File]:
    """The files of each path, URL, glob or folder in order; part-2 comes before part-10."""
    given: list[Any] = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError(
            f"Expected a path, a URL, a frame or a list of them, got {given!r:.100}. Arrays need "
            "no reading: pass them as they are."
        )
    files, token = [], uuid.uuid4().hex
    for url in map(os.fspath, given):
        try:
            options = (storage_options or {}) if "://" in url else {}
            fs, path = fsspec.core.url_to_fs(url, **options)
            fs.invalidate_cache()
            found = list(_Finder(fs, token).files(path, first_release)) if url else []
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


@dataclass(frozen=True)
class _Finder:
    fs: fsspec.AbstractFileSystem
    token: str

    def files(self, path: str, first_release: bool) -> Iterator[File]:
        """What exists under the very name is never a pattern."""
        if info := self._info(path):
            yield from self._walk(path, info, ())
        elif glob.has_magic(path):
            matches = self._every_match(path) if first_release else self._matches(path)
            for match in _in_order(list(matches)):
                yield from self._walk(match, self._completed(match, matches[match]), ())

    def _every_match(self, pattern: str) -> dict[str, Info]:
        matches = self.fs.glob(pattern, detail=True)
        return {path: info for path, info in matches.items() if not _hidden(path)}

    def _matches(self, pattern: str) -> dict[str, Info]:
        """Without what lies in a hidden folder, or in a folder that is itself a match."""
        names = pattern.split("/")
        depth = next(i for i, name in enumerate(names) if glob.has_magic(name))
        for end in range(len(names) - 1, depth, -1):
            if "*" not in (folder := "/".join(names[:end])) and self.fs.isdir(folder):
                depth = end
                break
        root, rest = "/".join(names[:depth]), names[depth:]
        # A hidden folder is entered only where the pattern spells out its first character.
        spelt = [name for name in rest if name.startswith(_HIDDEN)]
        matches = {
            path: info
            for path, info in self._glob(root, rest).items()
            if not _hidden(path)
            and all(
                not name.startswith(_HIDDEN) or any(fnmatchcase(name, s) for s in spelt)
                for name in path.split("/")[depth:]
            )
        }
        if rest[-1] == "**" and root in matches:
            return {root: matches[root]}
        return {path: info for path, info in matches.items() if not _inside(path, matches)}

    def _glob(self, root: str, rest: list[str]) -> dict[str, Info]:
        if not glob.has_magic(root):
            return self.fs.glob("/".join([root, *rest]), detail=True)
        # fsspec has no way to escape a bracket, so the pattern is applied here.
        depth = None if "**" in rest else len(rest)
        inside = self.fs.find(root, maxdepth=depth, withdirs=True, detail=True)
        pattern = re.compile(fsspec.utils.glob_translate("/".join(rest)))
        return {path: info for path, info in inside.items() if pattern.match(path[len(root) + 1 :])}

    def _info(self, path: str) -> Info | None:
        try:
            info = self.fs.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        # A page of links serves as a folder.
        page = is_http(self.fs) and info.get("mimetype") == "text/html" and self.fs.isdir(path)
        return {"type": "directory"} if page else info

    def _completed(self, path: str, listed: Info) -> Info | None:
        """A listing's entry, where it says all that a look at the file would."""
        local = isinstance(self.fs, LocalFileSystem) and not listed.get("islink")
        return listed if local or "ETag" in listed else self._info(path)

    def _walk(self, path: str, info: Info | None, folders: tuple[str, ...]) -> Iterator[File]:
        if info and info["type"] == "file":
            size = math.inf if info.get("size") is None else info["size"]
            yield File(
                fs=self.fs,
                path=path,
                size=size,
                stamp=stamp_of(info),
                found=self.token,
                folders=folders[:-1],
            )
        elif info and info["type"] == "directory":
            inside = {entry["name"].rstrip("/"): entry for entry in self.fs.ls(path, detail=True)}
            marks = [f"{path}/{mark}" for mark in ZARR_MARKS if f"{path}/{mark}" in inside]
            shown = [name for name in inside if name != path.rstrip("/") and not _hidden(name)]
            for name in marks[:1] or _in_order(shown):
                below = (*folders, name.rpartition("/")[2])
                yield from self._walk(name, self._completed(name, inside[name]), below)


def _hidden(path: str) -> bool:
    return path.rpartition("/")[2].startswith(_HIDDEN)


def _inside(path: str, folders: Mapping[str, Info]) -> bool:
    return any(path[: slash.start()] in folders for slash in re.finditer("/", path))


def _in_order(paths: list[str]) -> list[str]:
    return sorted(paths, key=lambda p: (re.sub(r"\d+", lambda m: m[0].zfill(30), p), p))
