"""A text file, or a sheet of an xlsx workbook, as chunks of whole lines."""

import io
import re
import warnings
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

from schemas.errors import InputError
from schemas.files import detect_encoding
from streamer.recordings.repairs import listing, quoted

CHUNK_CHARACTERS = 1 << 21
LONGEST_LINE = 100_000
MOST_COLUMNS = 1000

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

_ZIP_SIGNATURE = b"PK\x03\x04"

_CHUNK_ROWS = 2048
_ROWS_SEARCHED = 300
_FEWEST_DATA_ROWS = 20
_BLANKED = str.maketrans('\t\r\n"', "    ")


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


def open_file(path: Path, sheet: str | None) -> TableFile:
    with path.open("rb") as file:
        zipped = file.read(len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE
    return _Workbook(path, sheet) if zipped else _TextFile(path)


class _TextFile:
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


class _Workbook:
    """Gives as tab-separated lines the sheet called `sheet`, or the only one that holds a table of numbers."""

    labels: Sequence[str] = ()

    def __init__(self, path: Path, sheet: str | None) -> None:
        self.path = path
        with self._open() as book:
            names = [each.title for each in book.worksheets]
            if sheet is None:
                tables = names if len(names) == 1 else [name for name in names if _holds_table(book[name])]
                if len(tables) != 1:
                    raise InputError(f"{path}: choose a sheet with --sheet: {listing(tables or names)}")
                sheet = tables[0]
            if sheet not in names:
                raise InputError(f"{path}: no sheet is called {quoted(sheet)}; give --sheet one of {listing(names)}")
        self._sheet = sheet
        self.kind = f"workbook, sheet {quoted(sheet)}"
        self.separator: str | None = "\t"

    def chunks(self) -> Generator[Chunk]:
        with self._open() as book:
            sheet = book[self._sheet]
            stated_rows = sheet.max_row or 1 << 20
            rows, line = _rows(sheet), 1
            while True:
                with warnings.catch_warnings(action="ignore"):
                    lines = ["\t".join(map(_text, row)).rstrip("\t") + "\n" for row in islice(rows, _CHUNK_ROWS)]
                if not lines:
                    return
                yield Chunk("".join(lines), line, min((line + len(lines)) / stated_rows, 1))
                line += len(lines)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import openpyxl

        with self.path.open("rb") as file:
            try:
                # It warns of styles and extensions, which do not matter here.
                with warnings.catch_warnings(action="ignore"):
                    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                yield book
            except InputError:
                raise
            except Exception as error:  # a damaged file can raise nearly anything, from zip, XML or openpyxl
                raise InputError(
                    f"{self.path}: not a readable xlsx workbook ({quoted(str(error), 80)}); "
                    "save it again as xlsx or CSV, or unpack it if it is a zip archive"
                ) from error


def _rows(sheet: Any) -> Iterator[Iterable[object]]:
    # Some programs state a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    return (row[:MOST_COLUMNS] for row in sheet.iter_rows(values_only=True))


def _holds_table(sheet: Any) -> bool:
    def numbers(row: Iterable[object]) -> int:
        return sum(_text(cell).lstrip("-")[:1].isdigit() for cell in row)

    return sum(numbers(row) >= 3 for row in islice(_rows(sheet), _ROWS_SEARCHED)) >= _FEWEST_DATA_ROWS


def _text(cell: object) -> str:
    if isinstance(cell, float | int):
        return repr(cell)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell).translate(_BLANKED)
