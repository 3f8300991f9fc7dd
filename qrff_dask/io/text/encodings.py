"""Telling how a text file is encoded."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import pyarrow as pa

from qrff_dask.columns.wording import shown
from qrff_dask.io.files import pieces_of

_WIDE_MARKS = (
    (rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-32"),
    (rb"\xff\xfe|\xfe\xff", "utf-16"),
    (rb"([^\0]\0){2}", "utf-16-le"),
    (rb"(\0[^\0]){2}", "utf-16-be"),
)
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "shift_jis", "gbk")


@dataclass(frozen=True)
class Recoding:
    """From UTF-16 or UTF-32, whose newlines are not single bytes, to UTF-8."""

    encoding: str

    def contents(self, packed: BinaryIO) -> Iterator[bytes]:
        return (text.encode() for text in codecs.iterdecode(pieces_of(packed), self.encoding))


def wide_encoding(head: bytes, named: str | None) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show one or else the caller `named` one."""
    marked = next((name for mark, name in _WIDE_MARKS if re.match(mark, head)), None)
    return marked or (named if named and named.startswith(("utf-16", "utf-32")) else None)


def is_utf8(data: bytes) -> bool:
    try:
        as_array(data).view(pa.large_string()).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def mostly_utf8(data: bytes) -> bool:
    """Whether this is UTF-8 with a flaw, which a code page would make nonsense of."""
    text = data.decode(errors="replace")
    return 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore"))


def readings_of(data: bytes, place: int) -> str:
    """The word around a byte in each of the usual code pages that can read it."""
    before = re.split(rb"[\s,;|\"]", data[max(0, place - 20) : place])[-1]
    word, found = before + re.split(rb"[\s,;|\"]", data[place : place + 20])[0], []
    for encoding in _CODE_PAGES:
        if "\ufffd" not in (text := word.decode(encoding, "replace")):
            found.append(f"{encoding} gives {shown(text)}")
    return ", ".join(found)


def as_array(data: bytes) -> pa.Array:
    """`data` as an Arrow array of one value, without a copy."""
    offsets = pa.array([0, len(data)], pa.int64()).buffers()[1]
    return pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(data)])
