"""The same samples, saved as different programs save them."""

import csv
import gzip
import io
import re
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from streamer.recordings.tables import files
from tests.support.tables import HEADER, NAMES, assert_refused, cells, even, noise_g, read, save, text

TIMES, READINGS = even(), noise_g()
BODY = cells(TIMES, READINGS)
ROWS = [HEADER, *BODY]
CLEAN = text(ROWS)


def quoted(rows):
    out = io.StringIO()
    csv.writer(out, quoting=csv.QUOTE_ALL).writerows(rows)
    return out.getvalue()


COMMAS = [[cell.replace(".", ",") for cell in row] for row in ROWS]
FORMS = {
    "clean": CLEAN,
    "semicolons": text(ROWS, ";"),
    "tabs": text(ROWS, "\t"),
    "bars": text(ROWS, "|"),
    "spaces": text(ROWS, " "),
    "aligned": text([[cell.rjust(11) for cell in row] for row in ROWS], ""),
    "tabs and spaces": text([[row[0] + "\t" + row[1], *row[2:]] for row in ROWS], " "),
    "padded commas": text(ROWS, " , "),
    "decimal commas": text(COMMAS, ";"),
    "decimal commas and tabs": text(COMMAS, "\t"),
    "decimal commas and spaces": text(COMMAS, " "),
    "decimal commas in quotes": quoted(COMMAS),
    "decimal commas but for the time": text([[a[0], *b[1:]] for a, b in zip(ROWS, COMMAS, strict=True)], ";"),
    "quoted": quoted(ROWS),
    "exponents": text([HEADER, *cells(TIMES, READINGS, "{:.6E}", "{:+.6E}")]),
    "true minus": CLEAN.replace("-", "−"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.rstrip(),
    "padded with zeros": CLEAN + "\0" * 200_000,
    "sep line": "sep=;\n" + text(ROWS, ";"),
    "titles": "Drop test, helmet 4; run 2\nDate: 2026-03-04\n\nRange,200,200,200\n" + CLEAN,
    "metadata as wide as the data": text([["Serial", *map(str, range(12))], ["1", *"123456789123"]]) + CLEAN,
    "metadata under the header": text([HEADER, ["Sensitivity", *["10.2"] * 12], *BODY]),
    "long preamble": "".join(f"# setting {number} = on\n" for number in range(500)) + CLEAN,
    "header as a comment": "# " + text(ROWS, " "),
    "empty rows": text([[], HEADER, [], *BODY[:50], [""] * 13, ["  "], *BODY[50:], [""] * 13]),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators on data only": text([HEADER, *[[*row, ""] for row in BODY]]),
    "empty first column": text([["", *row] for row in ROWS]),
    "footer": CLEAN + "\nEnd of data\n" + text([["Mean", *BODY[0][1:]], ["Samples", "600"]]),
    "header repeated": text([*ROWS[:300], HEADER, *ROWS[300:]]),
    "serial monitor": "".join(f"15:04:05.{at // 100:03} -> {line}\n" for at, line in enumerate(CLEAN.splitlines())),
    "notes": text([[*HEADER, "Note"], *BODY[:9], [*BODY[9], '"hit, 5"" off"'], *BODY[10:]]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("chunk", [files.CHUNK_CHARACTERS, 9000])
def test_gives_the_clean_result(tmp_path, monkeypatch, form, chunk):
    monkeypatch.setattr(files, "CHUNK_CHARACTERS", chunk)
    read(save(tmp_path, FORMS[form])).assert_clean(TIMES, READINGS)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "cp437"]
)
def test_encodings_keep_the_units(tmp_path, encoding):
    header = ["Time (µs)", *(f"Acc{sensor} {axis} (m/s²)" for sensor in "1234" for axis in "xyz")]
    content = "Prüfung\n" + text([header, *cells(TIMES * 1e6, READINGS * 9.80665, "{:.1f}", "{:.10f}")])
    read(save(tmp_path, content.encode(encoding))).assert_clean(TIMES, READINGS)


def test_says_how_it_understood_the_file(tmp_path):
    result = read(save(tmp_path, ("Run 2\n" + text(COMMAS, ";") + "Done\n").encode("utf-16")))
    for fact in ("UTF-16", "semicolons", "decimal comma", "header on line 2", "'Time[s]', in s", "3,200 Hz"):
        assert fact in result.description
    assert "sensor 4: x, y, z from columns 11, 12, 13 ('4X[g]', '4Y[g]', '4Z[g]'), in g" in result.description
    assert "not samples, left out: 1 (on line 603: 'Done')" in result.warnings


def test_a_clean_file_has_no_warnings(tmp_path):
    assert read(save(tmp_path, CLEAN)).warnings == ""


@pytest.mark.parametrize(("marks", "separator"), [(",.", "\t"), (".,", ";"), (" ,", ";"), ("'.", ",")])
def test_grouped_thousands_with_decimals(tmp_path, marks, separator):
    table = str.maketrans(",.", marks)
    rows = [[cell.translate(table) for cell in row] for row in cells(TIMES, READINGS * 1e3, "{:.7f}", "{:,.1f}")]
    header = [name.replace("[g]", "[mg]") for name in HEADER]
    read(save(tmp_path, text([header, *rows], separator))).assert_clean(TIMES, READINGS)


def test_a_mark_that_could_be_either_needs_the_option(tmp_path):
    header = [name.replace("[g]", "[mg]") for name in NAMES]
    readings = READINGS.round(3)
    path = save(tmp_path, text([header, *cells(None, readings * 1e3, reading_format="{:,.0f}")], "\t"))
    assert_refused(path, "decimals or thousands", "--decimal")
    read(path, decimal="point").assert_clean(TIMES, readings)


def test_a_change_of_decimal_mark_is_refused(tmp_path):
    rows = [HEADER, *cells(even(3000), noise_g(3000))]
    path = save(tmp_path, text(rows[:2000], ";") + text(rows[2000:], ";").replace(".", ","))
    assert_refused(path, "line 2001", "--decimal")


def test_commas_for_both_cells_and_decimals_are_refused(tmp_path):
    assert_refused(save(tmp_path, text(COMMAS)), "line 1", "13 names", "26 cells", "semicolons")


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "recording.xlsx")
    return folder / "recording.xlsx"


NUMBERS = np.column_stack([TIMES, READINGS])[:200].tolist()


def test_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    data = [["Drop test"], [], [None, *HEADER], *[[None, *row] for row in NUMBERS]]
    result = read(workbook(tmp_path, Notes=[["Rig", 4]], Data=data))
    result.assert_clean(TIMES[:200], READINGS[:200])
    assert "sheet 'Data'" in result.description


def test_workbook_with_numbers_stored_as_text(tmp_path):
    read(workbook(tmp_path, Data=COMMAS[:201])).assert_clean(TIMES[:200], READINGS[:200])


def test_workbook_with_dates_which_keep_only_milliseconds(tmp_path):
    rows = [[datetime(2026, 3, 4) + timedelta(seconds=row[0]), *row[1:]] for row in NUMBERS]
    result = read(workbook(tmp_path, Data=[["Time", *NAMES], *rows]))
    result.assert_clean(TIMES[:200] + 1772582400, READINGS[:200], 1e-3)


def test_workbook_with_two_tables_needs_the_sheet(tmp_path):
    path = workbook(tmp_path, First=[HEADER, *NUMBERS[:50]], Second=[HEADER, *NUMBERS[:80]])
    assert_refused(path, "--sheet", "'First', 'Second'")
    assert_refused(path, "no sheet is called 'Third'", sheet="Third")
    read(path, sheet="Second").assert_clean(TIMES[:80], READINGS[:80])


def test_workbook_that_understates_its_size(tmp_path):
    whole = workbook(tmp_path, Data=[HEADER, *NUMBERS])
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(tmp_path / "short.xlsx", "w") as target:
        for name in source.namelist():
            content = re.sub(b"<dimension[^>]*>", b"", source.read(name))
            target.writestr(name, content.replace(b"<sheetViews>", b'<dimension ref="A1:M40"/><sheetViews>'))
    read(tmp_path / "short.xlsx").assert_clean(TIMES[:200], READINGS[:200])


def test_damaged_workbook(tmp_path):
    content = workbook(tmp_path, Data=[HEADER, *NUMBERS]).read_bytes()
    assert_refused(save(tmp_path, content[: len(content) // 2], "half.xlsx"), "half.xlsx", "not a readable xlsx")


NOT_RECORDINGS = {
    "empty": (b"", "empty"),
    "blank": (b"\n , \n", "empty"),
    "header alone": (text([HEADER]), "no rows of numbers"),
    "one row": (text(ROWS[:2]), "fewer than two rows"),
    "prose": ("Dear all,\nthe data is attached.\n", "no rows of numbers"),
    "binary": (np.random.default_rng(1).bytes(5000), "binary"),
    "gzip": (gzip.compress(CLEAN.encode()), "unpack"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(500), "save it as xlsx"),
    "one enormous line": ("1.5," * 2_000_000, "line 1: over 100,000 characters"),
    "enormous line later": (CLEAN * 3 + "7" * 5_000_000, "line 1804: over 100,000 characters"),
    "transposed": (text(cells(None, noise_g(2000).T)), "a row for each sample"),
}


@pytest.mark.parametrize("case", NOT_RECORDINGS)
def test_what_is_no_recording_is_refused(tmp_path, case):
    content, phrase = NOT_RECORDINGS[case]
    assert_refused(save(tmp_path, content), "recording.csv", phrase, timing="rows" if "later" in case else None)


def test_wrong_paths(tmp_path):
    path = save(tmp_path, CLEAN)
    assert_refused(tmp_path / "absent.csv", "absent.csv", "no such file")
    assert_refused(tmp_path, "folder", "name the files")
    assert_refused([path, path], "given twice")


@pytest.mark.parametrize(
    "option",
    [{"units": "N"}, {"time_unit": "g"}, {"decimal": ";"}, {"timing": "x"}, {"rate": 0.0}, {"clock_offsets": "nan"}],
)
def test_a_bad_option_is_named(tmp_path, option):
    assert_refused(save(tmp_path, CLEAN), "--" + next(iter(option)).replace("_", "-"), **option)
