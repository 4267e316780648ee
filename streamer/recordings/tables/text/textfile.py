"""A text file as chunks of whole lines."""

import io
import re
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from schemas.errors import InputError
from schemas.files import detect_encoding

CHUNK_CHARACTERS = 1 << 21
LONGEST_LINE = 100_000

_SIGNATURES = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as xlsx or CSV, without a password",
    b"TDSm": "a TDMS file; export it as CSV from DIAdem or with npTDMS, or have LabVIEW write an LVM file",
    b"MATLAB ": "a MATLAB .mat file; export it as CSV, with writetable or writematrix",
    b"\x1a\x45\xdf\xa3": "an enDAQ .IDE recording; export its acceleration channel as CSV from enDAQ Lab",
}
# The first key of an ISO-MME test's description, of its list of channels, and of one channel.
_ISO_MME = re.compile(r"^(?:Data format edition number|Instrumentation standard|Name of the channel) *:", re.MULTILINE)
_ENCODING_NAMES = {
    "utf-8-sig": "UTF-8 with a byte-order mark",
    "cp1252": "Windows-1252",
    "latin-1": "Latin-1",
    "cp932": "Shift-JIS",
}
# The Arduino IDE's serial monitor can put this before each line. It is when the window drew it.
_MONITOR_STAMP = re.compile(r"^\d\d:\d\d:\d\d[.:]\d{3} -> ", re.MULTILINE)
_LABEL = re.compile(r"[A-Za-z_][\w.]*[ \t]*[:=][ \t]*(?=[-+.\d]|nan|inf|ovf)")
_CONTROLS = dict.fromkeys(set(range(1, 32)) - set(b"\t\n\r\f\x1a\x1b"))


@dataclass(frozen=True, slots=True)
class Chunk:
    text: str
    """Lines that each end in a line feed."""

    first_line: int
    fraction: float
    """How much of the file has now been read."""

    unterminated: bool = False
    """This is the last line alone, and the file stopped without ending it."""


class TableFile(Protocol):
    """Something that holds a table."""

    path: Path
    kind: str
    separator: str | None
    """What parts the cells, if that is known beforehand."""

    labels: Sequence[str]
    """The names that stand before each value, as in `ax1:0.03`. Chunks come without them."""

    def chunks(self) -> Generator[Chunk]: ...


class TextFile:
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            head = file.read(1 << 16)
        for signature, problem in _SIGNATURES.items():
            if head.startswith(signature):
                raise InputError(f"{path}: this file is {problem}")
        self._encoding = detect_encoding(head)
        text = head.decode(self._encoding, "replace")
        if len(text.translate(_CONTROLS)) < 0.98 * len(text):
            raise InputError(f"{path}: this is a binary file; export the recording as CSV, text or xlsx")
        if _ISO_MME.search(text[:2000]):
            raise InputError(
                f"{path}: this file is part of an ISO-MME test; export the head's channels as one CSV file, "
                "from DIAdem or the data recorder's own software"
            )
        self.path = path
        self.kind = _ENCODING_NAMES.get(self._encoding, self._encoding.upper())
        self._stamped = _MONITOR_STAMP.search(text) is not None
        if self._stamped:
            self.kind += ", read without the serial monitor's times"
        self.separator: str | None = None
        # Labelled lines are those that a device may send live. Most lines must be so, since a title may be too.
        found = [_LABEL.findall(line) for line in self._unstamped(text).splitlines()[-50:]]
        usual = sorted(found, key=len)[len(found) // 2] if found else []
        self.labels: Sequence[str] = [label.strip(" \t:=") for label in usual] if len(usual) >= 3 else ()

    def chunks(self) -> Generator[Chunk]:
        line, rest = 1, ""
        size = max(self.path.stat().st_size, 1)
        # A byte that cannot be decoded spoils its cell, which is then reported like any other bad cell.
        with self.path.open("rb") as raw, io.TextIOWrapper(raw, self._encoding, "replace") as file:
            while text := file.read(CHUNK_CHARACTERS):
                # Loggers that lose power leave zeros at the end; joined files keep their byte-order marks.
                for padding in "\0\x1a\ufeff":
                    text = text.replace(padding, "")
                whole, end, rest = (rest + text).rpartition("\n")
                if end:
                    yield Chunk(self._bare(whole + end), line, min(raw.tell() / size, 1))
                    line += whole.count("\n") + 1
                if len(rest) > LONGEST_LINE:
                    raise line_too_long(self.path, line)
        if rest.strip():
            yield Chunk(self._bare(rest + "\n"), line, 1, unterminated=True)

    def _bare(self, lines: str) -> str:
        lines = self._unstamped(lines)
        return _LABEL.sub("", lines) if self.labels else lines

    def _unstamped(self, lines: str) -> str:
        return _MONITOR_STAMP.sub("", lines) if self._stamped else lines


def line_too_long(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line}: over {LONGEST_LINE:,} characters long; save one sample to a line")
