"""CSV and JSON, for spreadsheets, scripts and finite-element models."""

import csv
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC
from typing import TextIO
from urllib.parse import quote

from schemas.messages import Impact, Waveform
from schemas.roster import Assessment, Roster
from streamer.report import formats
from streamer.report.reported_impact import ReportedImpact

_BYTE_ORDER_MARK = "\ufeff"
_FORMULA_STARTS = ("=", "+", "-", "@")
_CRITERION_COLUMNS = {key: f"{key}_s_g2.5" for key in ("hic15", "hic36", "gsi", "hic15_cfc1000", "hic36_cfc1000")}
_TIME_COLUMNS = ("time_s", "time_local", "time_utc")
_COLUMNS = (
    *("id", "rig", "athlete", *_TIME_COLUMNS),
    *("peak_linear_g", "peak_angular_accel_rad_s2", "peak_angular_velocity_rad_s"),
    *("location", "direction_x", "direction_y", "direction_z"),
    *(_CRITERION_COLUMNS.get(criterion.key, criterion.key) for criterion in formats.CRITERIA),
    *("alert", "acknowledged", "acknowledged_by", "note", "flags", "complete"),
    *("trigger_g", "trigger_rad_s2", "level_linear_g", "level_angular_accel_rad_s2", "level_rule"),
    *("sample_rate_hz", "range_g", "before_s", "after_s", "filter", "method", "version", "waveform_file"),
    # Programs may count columns, so new ones go at the end.
    *("athlete_id", "number", "session", "review", "reviewed_by", "video_time_s", "suspect_reasons"),
    *(_CRITERION_COLUMNS[criterion.key] for criterion in formats.CRITERIA_ON_CFC_1000),
)
WAVEFORM_COLUMNS = (
    "time_s",
    *(pattern.format(axis) for pattern in ("linear_{}_g", "omega_{}_rad_s", "alpha_{}_rad_s2") for axis in "xyz"),
)


class ImpactTable:
    """Writes `impacts.csv`, a row for each event, to a UTF-8 file opened with `newline=""`."""

    def __init__(self, file: TextIO) -> None:
        self._write = _spreadsheet(file, _COLUMNS)

    def add(self, event: ReportedImpact, waveform_file: str = "") -> None:
        self._write(_row(event) | {"waveform_file": waveform_file})


def write_assessments(file: TextIO, assessments: Iterable[Assessment], roster: Roster) -> None:
    write = _spreadsheet(file, ("athlete_id", "athlete", *_TIME_COLUMNS, "state", "by", "note", "impact_id"))
    for entry in assessments:
        athlete = roster.athlete(entry.athlete_id)
        write(dict(entry) | _times(entry.time) | {"athlete": athlete and athlete.name})


def _spreadsheet(file: TextIO, columns: Sequence[str]) -> Callable[[dict[str, object]], object]:
    """Write the header, and return what writes a row."""
    file.write(_BYTE_ORDER_MARK)  # without it, Excel reads the file in the local code page
    writer = csv.DictWriter(file, columns, extrasaction="ignore")
    writer.writeheader()
    return lambda row: writer.writerow({column: _cell(value) for column, value in row.items()})


def _times(time_s: float) -> dict[str, object]:
    cells: dict[str, object] = {"time_s": round(time_s, 6)}
    if date := formats.as_date(time_s):
        cells |= {"time_local": f"{date:%Y-%m-%d %H:%M:%S}", "time_utc": f"{date.astimezone(UTC):%Y-%m-%d %H:%M:%S}"}
    return cells


def _row(event: ReportedImpact) -> dict[str, object]:
    row: dict[str, object] = {
        "id": event.id,
        "rig": event.rig,
        "athlete": event.athlete,
        **_times(event.time),
        "peak_linear_g": event.linear_g,
        "peak_angular_accel_rad_s2": event.angular_accel_rad_s2,
        "alert": event.alerted,
        "flags": " ".join(event.flags),
        "complete": event.impact is not None,
        "athlete_id": event.athlete_id,
        "number": event.number,
        "session": event.session and event.session.name,
        "video_time_s": event.video_time_s and round(event.video_time_s, 3),
        "suspect_reasons": " ".join(event.suspect_reasons),
    }
    if event.review and event.review.verdict:
        row |= {"review": event.review.verdict, "reviewed_by": event.review.by}
    if event.alerted:
        row["acknowledged"] = event.ack is not None
    if event.ack:
        row |= {"acknowledged_by": event.ack.by, "note": event.ack.note}
    if event.levels:
        row |= {key if key.startswith("trigger") else f"level_{key}": value for key, value in event.levels}
    if impact := event.impact:
        row |= {"peak_angular_velocity_rad_s": impact.peak_angular_velocity_rad_s, "location": impact.location}
        row |= {f"direction_{axis}": value for axis, value in zip("xyz", impact.direction, strict=True)}
        row |= {_CRITERION_COLUMNS.get(key, key): value for key, value in impact.criteria}
        row |= dict(impact.processing or ())
    return row


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return value


def waveform_name(event_id: str) -> str:
    """A file name that stays inside its folder, whatever the id holds."""
    return f"{quote(event_id, safe='')}.csv"


class ImpactList:
    """Writes `impacts.json`: a list of impact messages, one a line."""

    FILE_NAME = "impacts.json"

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self._separator = "\n"
        file.write("[")

    def add(self, impact: Impact) -> None:
        self._file.write(self._separator + impact.model_dump_json(exclude_none=True))
        self._separator = ",\n"

    def finish(self) -> None:
        self._file.write("\n]\n")


def write_waveform(file: TextIO, waveform: Waveform) -> None:
    """A header, then numbers only: a row for each sample, with time counted from the trigger."""
    file.write(",".join(WAVEFORM_COLUMNS) + "\r\n")
    line = "%.7f" + ",%.7g" * 9 + "\r\n"
    signals = zip(waveform.linear_g, waveform.angular_velocity_rad_s, waveform.angular_accel_rad_s2, strict=False)
    file.writelines(
        line % (waveform.start_s + sample / waveform.rate_hz, *linear, *omega, *alpha)
        for sample, (linear, omega, alpha) in enumerate(signals)
    )
