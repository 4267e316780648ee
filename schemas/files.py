"""Files of any kind: telling how their text is encoded, and writing them whole or not at all."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from schemas import platform

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Two Japanese characters in a row. In Windows-1252 these bytes would be rare signs, each before a letter.
_SHIFT_JIS_WORD = re.compile(rb"(?:[\x81-\x9f][\x40-\x7e\x80-\xfc]){2}")
_CP1252_UNUSED = frozenset(b"\x81\x8d\x8f\x90\x9d")


def detect_encoding(head: bytes) -> str:
    """The codec for a file that begins with `head`, which may be cut inside a character. It drops a byte-order mark.

    Nothing in a file names its code page, so whatever is neither Unicode nor plainly Shift-JIS is taken as Western
    European: `cp1252`, or `latin-1` if that cannot decode it. Digits and punctuation are the same in all of them.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 and min(even_zeros, odd_zeros) < len(head) / 20:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    if _decodes(head, "utf-8"):
        return "utf-8"
    if _SHIFT_JIS_WORD.search(head) and _decodes(head, "cp932"):
        return "cp932"
    return "cp1252" if _CP1252_UNUSED.isdisjoint(head) else "latin-1"


def _decodes(head: bytes, encoding: str) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeDecodeError:
        return False
    return True


@contextmanager
def drafting(path: Path, *, durable: bool = False) -> Iterator[Path]:
    """A path to write, whose file takes the place of `path` if the block ends well, and is removed if not.

    If `durable`, a power cut too leaves one file or the other, whole. That waits for the disk.
    """
    draft = path.with_name(f".{path.name}.partial")
    try:
        yield draft
        if durable:
            with draft.open("r+b") as written:
                platform.sync_file(written.fileno())
        platform.replace_file(draft, path)
        if durable:
            platform.sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """The same as an open UTF-8 file. Line endings are written as they are given."""
    with drafting(path) as draft, draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
        yield file
