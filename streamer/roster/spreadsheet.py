"""Reading a club's list of athletes, as CSV or xlsx, into rows. It does no I/O."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from pydantic import ValidationError

from schemas.errors import InputError
from schemas.files import detect_encoding
from schemas.roster import MAX_ATHLETES, Athlete, AthleteLevels, folded, tidy
from schemas.roster_changes import MAX_SPREADSHEET_BYTES
from schemas.topics import NAME_REMEDY

_HEADINGS = {
    "name": "name, full name, athlete, athlete name, player, player name",
    "first": "first name, given name, forename, first",
    "last": "last name, family name, surname, last",
    "id": "id, athlete id, player id",
    "number": "number, no, nr, num, #, shirt, shirt number, shirt no, jersey, jersey number, jersey no, squad number",
    "rig": "rig, rig id, device, device id, mouthguard, helmet",
    **{key: f"{key}, alert {key}, alerts {key}" for key in AthleteLevels.model_fields},
}
_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 50
_MOST_ROWS = 20_000
_MOST_COLUMNS = 200
_MOST_UNPACKED_BYTES = 32 * 2**20
_MOST_SHOWN = 5
_NOTHING = frozenset({"-", "–", "—", "n/a", "#n/a"})
_REMEDIES = {
    "id": NAME_REMEDY,
    "name": "a name has 1 to 200 characters",
    "number": "a number has up to 16 characters",
    "rule": "write either or both",
}

Table = list[list[str]]


@dataclass(frozen=True, slots=True)
class SheetRow:
    """A cell that is empty says nothing."""

    line: int
    name: str
    id: str
    number: str
    rig: str
    levels: AthleteLevels


@dataclass(frozen=True, slots=True)
class Sheet:
    file_name: str
    rows: list[SheetRow]
    remarks: list[str]


def read_spreadsheet(file_name: str, content: bytes) -> Sheet:
    """Raises `InputError` with the file's first few mistakes."""
    check_size(file_name, len(content))
    remarks: list[str] = []
    is_workbook = content.startswith(b"PK\x03\x04")
    tables = _sheets(file_name, content) if is_workbook else _splittings(_text(file_name, content, remarks))
    headed = [(table, *header) for table in tables if (header := _header(table))]
    if not headed:
        raise InputError(f"{file_name}: no column is headed `name`; put a row of headings above the athletes")
    table, first, columns = max(headed, key=lambda each: len(set(each[2].values())))
    if is_workbook and len(headed) > 1:
        remarks.append(f"Only one of its {len(headed)} sheets of names was read: the first with the most columns.")
    if len(set(columns.values())) < len(columns):
        twice = max(columns.values(), key=list(columns.values()).count)
        headings = " and ".join(repr(table[first][index]) for index, key in columns.items() if key == twice)
        raise InputError(f"{file_name}, line {first + 1}: {headings} both give the {twice}; rename or delete one")
    if unused := [tidy(cell)[:40] for index, cell in enumerate(table[first]) if tidy(cell) and index not in columns]:
        remarks.append(f"Columns that were not used: {', '.join(unused[:20])}.")

    rows, mistakes = [], []
    for line, cells in enumerate(table[first + 1 :], first + 2):
        try:
            if row := _row(line, cells, columns, len(table[first])):
                rows.append(row)
        except InputError as error:
            mistakes.append(f"line {line}: {error}")
    if mistakes:
        raise refusal(file_name, mistakes)
    if not rows or len(rows) > MAX_ATHLETES or len(table) > _MOST_ROWS:
        raise InputError(f"{file_name}: list from 1 to {MAX_ATHLETES} athletes below the headings")
    return Sheet(file_name, rows, remarks)


def check_size(file_name: str, size: int) -> None:
    if size > MAX_SPREADSHEET_BYTES:
        raise InputError(f"{file_name}: is larger than 1 MB; save the sheet of names alone, as CSV")


def refusal(file_name: str, mistakes: list[str]) -> InputError:
    more = [f"and {len(mistakes) - _MOST_SHOWN} more"] if len(mistakes) > _MOST_SHOWN else []
    return InputError("\n  ".join([f"{file_name}: nothing was imported", *mistakes[:_MOST_SHOWN], *more]))


def _text(file_name: str, content: bytes, remarks: list[str]) -> str:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file_name}: is an old or password-protected Excel workbook; save it as xlsx or CSV")
    encoding = detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"{file_name}: is cut short, or is not text; save it again as CSV UTF-8 or xlsx") from None
    if not encoding.startswith("utf") and not text.isascii():
        as_utf_8 = content.decode("utf-8", "replace")
        if len(re.findall("[^\0-\x7f\ufffd]", as_utf_8)) > as_utf_8.count("\ufffd"):
            line = as_utf_8.partition("\ufffd")[0].count("\n") + 1
            raise InputError(f"{file_name}, line {line}: is not in UTF-8, as the rest is; type that line again")
        remarks.append("Its letters were taken as Western European. If names look wrong, save it as CSV UTF-8 or xlsx.")
    return re.sub("[\0\x1a\ufeff]", "", text)


def _splittings(text: str) -> Iterator[Table]:
    """The text as each separator would split it. The one that shows the most headings is the right one."""
    for separator in sorted(_SEPARATORS, key=text.count, reverse=True):
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        table: Table = []
        try:
            for cells in islice(reader, _MOST_ROWS + 1):
                # A cell in quotes may span lines, and rows are known by their lines.
                table += [cells[:_MOST_COLUMNS], *[[]] * (reader.line_num - len(table) - 1)]
        except csv.Error:
            continue
        yield table


def _sheets(file_name: str, content: bytes) -> list[Table]:
    import openpyxl

    tables = []
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _MOST_UNPACKED_BYTES:
            raise ValueError("it is too large when unpacked")
        # It warns of styles and extensions, which do not matter here.
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state a wrong size
                rows = islice(sheet.iter_rows(values_only=True), _MOST_ROWS)
                if sheet.sheet_state == "visible":
                    tables.append([[_cell(each) for each in row[:_MOST_COLUMNS]] for row in rows])
    except Exception as error:  # a damaged file can raise nearly anything, from zip, XML or openpyxl
        cause = str(error)[:80]
        raise InputError(f"{file_name}: not a readable xlsx workbook ({cause}); save it as xlsx or CSV") from error
    return tables


def _cell(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", folded(heading).replace("²", "2").replace("#", "no"))


_KEYS = {_plain(heading): key for key, headings in _HEADINGS.items() for heading in headings.split(",")}


def _header(table: Table) -> tuple[int, dict[int, str]] | None:
    """The row of headings, and the key of each column that it names. A title may be called `Athlete` too."""
    found = []
    for index, cells in enumerate(table[:_HEADER_WITHIN]):
        columns = _columns(cells)
        if "name" in columns.values() or {"first", "last"} <= set(columns.values()):
            found.append((index, columns))
    return max(found, key=lambda each: len(each[1]), default=None)


def _columns(cells: list[str]) -> dict[int, str]:
    return {index: _KEYS[plain] for index, cell in enumerate(cells) if (plain := _plain(cell)) in _KEYS}


def _row(line: int, cells: list[str], columns: dict[int, str], width: int) -> SheetRow | None:
    given = {key: tidy(cells[index]) for index, key in columns.items() if index < len(cells)}
    given = {key: text for key, text in given.items() if text and text.lower() not in _NOTHING}
    # A list that was printed in pages, or joined from two, repeats its headings.
    if not given or _columns(cells) == columns:
        return None
    if any(map(tidy, cells[width:])):
        raise InputError("has more cells than there are headings; put a name that holds a comma in quotes")
    if any(cell.count("\n") > 1 for index, cell in enumerate(cells) if index in columns):
        raise InputError("a cell runs on over several lines; close its quotes")
    first, last = given.get("first", ""), given.get("last", "")
    # Beside a column of surnames, `name` may be the whole name or the first.
    name = given.get("name") or first
    name = name if folded(last) in folded(name) and "name" in given else f"{name} {last}".strip()
    # A shirt that nobody has, and a sum below the list.
    if given.keys() == {"number"} or folded(name).rstrip(":s") == "total":
        return None
    if not name:
        raise InputError("has no name")
    # A column with an empty cell turns whole numbers into 7.0 in some programs.
    number, athlete_id = (re.sub(r"^(\d+)[.,]0+$", r"\1", given.get(key, "")) for key in ("number", "id"))
    try:
        levels = AthleteLevels.model_validate(
            {key: _level(key, given[key]) for key in AthleteLevels.model_fields if key in given}
        )
        athlete = Athlete(id=athlete_id or "new", name=name, number=number.removeprefix("#"))
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        remedy = _REMEDIES.get(key, "give a number above 0, or leave the cell empty")
        raise InputError(f"{key} {given.get(key, name)[:40]!r}: {remedy}") from None
    return SheetRow(line, name, athlete_id, athlete.number, given.get("rig", ""), levels)


def _level(key: str, text: str) -> str:
    if key == "rule":
        return text.lower()
    digits = re.sub(r"[ '’]|g$|rad/s[2²]$", "", text.lower())
    # Nobody sets a level to a thousandth, and none in rad/s² is below 100; but 4,500 g is no level either.
    if key.endswith("rad_s2"):
        digits = re.sub(r"^([1-9]\d?)[.,](\d{3})(?=$|[.,])", r"\1\2", digits)
    return digits.replace(",", ".")
