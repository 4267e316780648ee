"""Text for a terminal: a message as one line, and a table as aligned lines."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime

from rich.cells import cell_len, set_cell_size

from schemas.flags import meaning, suspect_reason
from schemas.messages import Ack, Alert, ImpactSummary, MotionSample, RigStatus, WorkerStatus


def printable(text: str) -> str:
    """Users' text, without the control characters that a terminal would obey."""
    return "".join(each if each.isprintable() else " " for each in text)


def in_columns(rows: Sequence[Sequence[str]], numeric: int = 0) -> Iterator[str]:
    """The first `numeric` columns are aligned on the right. No line is wrapped, however narrow the terminal."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [*map(str.rjust, row[:numeric], widths), *map(set_cell_size, row[numeric:], widths[numeric:])]
        yield "  ".join(cells).rstrip()


def _clock(unix_s: float | None) -> str:
    try:
        return f"{datetime.now() if unix_s is None else datetime.fromtimestamp(unix_s):%H:%M:%S}"
    except (OverflowError, ValueError, OSError):
        return "??:??:??"


def line(name: str, message: MotionSample | Alert | ImpactSummary | Ack | RigStatus | WorkerStatus) -> str:
    """`name` is the rig's id or the worker's name."""
    notes = [meaning(flag) for flag in getattr(message, "flags", ())] + getattr(message, "problems", [])
    notes += [suspect_reason(reason) for reason in getattr(message, "suspect_reasons", ())]
    match message:
        case Alert():
            text = (
                f"ALERT  {name} {message.athlete}: assess. {message.linear_g:.0f} g and"
                f" {message.angular_accel_rad_s2:.0f} rad/s² so far ({message.id})"
            )
        case ImpactSummary():
            text = (
                f"impact {name} {message.athlete}: {message.peak_linear_g:.0f} g,"
                f" {message.peak_angular_accel_rad_s2:.0f} rad/s², {message.peak_angular_velocity_rad_s:.1f} rad/s,"
                f" {message.location} ({message.id})"
            )
        case MotionSample():
            omega = ", ".join(f"{each:+.1f}" for each in message.angular_velocity_rad_s)
            text = f"motion {name}: {math.hypot(*message.linear_g):.1f} g, ω ({omega}) rad/s"
        case Ack():
            text = f"ack    {name}: {message.id} by {message.by} {message.note}"
        case RigStatus():
            text = (
                f"status {name} {message.athlete}: {message.state}, {message.rate_hz:.0f} Hz, {message.bad_frames} bad"
                f" frames, {message.lost_samples} lost samples, {len(message.open_alerts)} open alerts"
            )
        case WorkerStatus():
            text = f"worker {name}: {'online' if message.online else 'OFFLINE'}, version {message.version}"
    return printable(f"{_clock(getattr(message, 'time', None))} {text}{''.join(f' [{note}]' for note in notes)}")
