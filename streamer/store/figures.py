"""The few figures of a record that have columns of their own, so that a season adds up without being decoded."""

import sqlite3

from schemas.flags import SUSPECT
from schemas.messages import Alert, ImpactSummary
from streamer.report.reported_impact import ReportedImpact


def figures(hit: ReportedImpact) -> dict[str, float]:
    """By column."""
    return {
        "alerted": hit.alerted,
        "flagged": bool(hit.flags),
        "suspect": SUSPECT in hit.flags,
        "may_be_low": hit.may_be_low,
        "linear_g": hit.linear_g,
        "angular_accel_rad_s2": hit.angular_accel_rad_s2,
        "severity": hit.severity,
    }


def write_figures(connection: sqlite3.Connection, impact_id: str) -> ReportedImpact:
    """Fill them in from the record's payloads, as a report would read them."""
    alert, summary = connection.execute("SELECT alert, summary FROM records WHERE id = ?", (impact_id,)).fetchone()
    hit = ReportedImpact.join(alert and Alert.unpack(alert), summary and ImpactSummary.unpack(summary), None)
    columns = figures(hit)
    settings = ", ".join(f"{column} = ?" for column in columns)
    connection.execute(f"UPDATE records SET {settings} WHERE id = ?", (*columns.values(), impact_id))
    return hit
