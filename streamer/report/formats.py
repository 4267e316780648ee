"""The words and number formats that the report and the dashboard share."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from schemas.flags import SATURATED, SUSPECT, meaning, suspect_reason
from schemas.messages import AppliedLevels, Criteria
from schemas.roster import Athlete, State
from schemas.roster_queries import Totals
from streamer.report.reported_impact import ReportedImpact

SAMPLE_RATE = "Sample rate"
NO_IMPACT = "The full measurement is missing, so the peaks may be higher"
CLIPPED_ALERT = "A sensor reached its limit, which raises an alert: the true peaks may be higher"
_UNIX_TIMES_S = (1e9, 1e10)


class Criterion(NamedTuple):
    key: str
    name: str
    unit: str
    decimals: int
    meaning: str

    def value(self, criteria: Criteria) -> str:
        scale = 100 if self.unit == "%" else 1
        return f"{getattr(criteria, self.key) * scale:,.{self.decimals}f}"


_DOSE = "s·g^2.5"
NO_UNIT = "no unit"
CRITERIA = (
    Criterion("hic15", "HIC15", _DOSE, 0, "Head Injury Criterion: linear acceleration over its worst 15 ms or less"),
    Criterion("hic36", "HIC36", _DOSE, 0, "Head Injury Criterion over the worst 36 ms or less, for longer blows"),
    Criterion("gsi", "GSI", _DOSE, 0, "Gadd Severity Index: linear acceleration summed over the whole impact"),
    Criterion("gambit", "GAMBIT", NO_UNIT, 2, "Linear and angular acceleration together; 250 g alone would give 1"),
    Criterion("bric", "BrIC", NO_UNIT, 2, "Brain Injury Criterion: how fast the head turned about each axis"),
    Criterion("ubric", "UBrIC", NO_UNIT, 2, "Estimate of brain strain from angular velocity and acceleration"),
    Criterion("damage", "DAMAGE", NO_UNIT, 2, "Estimate of peak brain strain from a mass-and-spring model"),
    Criterion("harm", "HARM", NO_UNIT, 1, "HIC15 and DAMAGE in one weighted score, used to compare helmets"),
    Criterion(
        "combined_probability",
        "Combined probability",
        "%",
        1,
        "Concussion rate at such peaks in American football (Rowson and Duma); not this athlete's own risk",
    ),
)
CRITERIA_ON_CFC_1000 = tuple(
    Criterion(f"hic{ms}_cfc1000", f"HIC{ms} (CFC 1000)", _DOSE, 0, f"HIC{ms} with the filter that its standard names")
    for ms in (15, 36)
)
STATES: dict[State, str] = {
    "under_assessment": "Under assessment",
    "returned": "Returned to play",
    "removed": "Removed from play",
    "referred": "Referred to a doctor",
}


def criteria_of(criteria: Criteria) -> list[Criterion]:
    """Those that an impact has, which depends on its sample rate."""
    return [each for each in (*CRITERIA, *CRITERIA_ON_CFC_1000) if getattr(criteria, each.key) is not None]


def who(person: Athlete | ReportedImpact) -> str:
    """A name with its number, since two athletes may share a name."""
    name = person.name if isinstance(person, Athlete) else person.athlete
    return name if not person.number or person.number in name.split() else f"#{person.number} {name}"


def duration(span_s: float) -> str:
    if span_s < 120:
        return f"{max(span_s, 1):.0f} s"
    return f"{span_s / 60:.0f} min" if span_s < 2 * 3600 else f"{span_s / 3600:,.1f} h"


def video_time(time_s: float) -> str:
    """As a video player shows it."""
    minutes, seconds = divmod(int(abs(time_s)), 60)
    return f"{'−' * (time_s < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def as_date(time_s: float) -> datetime | None:
    """The local date and time, or None for a time that counts from the start of a recording."""
    return datetime.fromtimestamp(time_s, UTC).astimezone() if _UNIX_TIMES_S[0] <= time_s < _UNIX_TIMES_S[1] else None


def midnight(now_s: float) -> float:
    """When the local day began."""
    date = as_date(now_s) or datetime.now()
    return datetime(date.year, date.month, date.day).timestamp()


def moment(time_s: float) -> str:
    date = as_date(time_s)
    return f"{date:%Y-%m-%d %H:%M:%S}" if date else f"{time_s:.3f} s"


def whole(value: float) -> str:
    return f"{value:,.0f}"


def peak(source: ReportedImpact | Totals, value: float, decimals: int = 0) -> str:
    """A peak, or a sum of peaks, marked where the true one may be higher."""
    return f"{'≥' if source.may_be_low else ''}{value:,.{decimals}f}"


def peaks(event: ReportedImpact) -> str:
    return f"{peak(event, event.linear_g)}\u00a0g, {peak(event, event.angular_accel_rad_s2)}\u00a0rad/s²"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def place(location: str) -> str:
    return location.replace("_", " ")


def sentences(clauses: Iterable[str]) -> str:
    return " ".join(f"{clause}." for clause in clauses)


def caution(event: ReportedImpact, *, measuring: bool = False) -> str:
    """Every reason to doubt an event's figures, in plain words. While `measuring`, no impact is expected yet."""
    words = {flag: meaning(flag) for flag in event.flags}
    if event.alert and SATURATED in event.alert.reasons:
        words[SATURATED] = CLIPPED_ALERT
    if SUSPECT in words and event.suspect_reasons:
        words[SUSPECT] = "Suspect: " + "; ".join(_clause(suspect_reason(reason)) for reason in event.suspect_reasons)
    return sentences([*words.values(), *([] if event.impact or measuring else [NO_IMPACT])])


def _clause(sentence: str) -> str:
    return sentence[:1].lower() + sentence[1:]


def verdict(event: ReportedImpact) -> str:
    """What its review found; empty if it has none."""
    if not (event.review and event.review.verdict):
        return ""
    by = f" by {event.review.by}" if event.review.by else ""
    return f"Marked as false{by}, and left out of the totals" if event.is_false else f"Confirmed{by}"


def outcome(event: ReportedImpact) -> str:
    """What became of an event's alert; empty if it raised none."""
    if not event.alerted:
        return ""
    if event.ack is None:
        return "Not acknowledged"
    by = f" by {event.ack.by}" if event.ack.by else ""
    return f"Acknowledged{by}" + (f": {event.ack.note}" if event.ack.note else "")


def trigger_rule(levels: AppliedLevels) -> str:
    return f"{levels.trigger_g:,g} g at the centre of gravity, or {levels.trigger_rad_s2:,g} rad/s²"


def alert_rule(levels: AppliedLevels) -> str:
    return f"{levels.linear_g:,g} g {'and' if levels.rule == 'both' else 'or'} {levels.angular_accel_rad_s2:,g} rad/s²"


def method(event: ReportedImpact) -> dict[str, str]:
    """How an event was measured: what head-acceleration studies are asked to report, as far as it is known."""
    facts = {}
    if processing := event.impact and event.impact.processing:
        before_ms, after_ms = processing.before_s * 1e3, processing.after_s * 1e3
        facts = {
            SAMPLE_RATE: f"{processing.sample_rate_hz:,.0f} Hz",
            "Sensor range": f"±{processing.range_g:,g} g",
            "Window": f"{before_ms:,.0f} ms before the trigger, {after_ms:,.0f} ms after",
            "Filter": processing.filter,
            "Method": processing.method,
            "Version": f"Headstream {processing.version}",
        }
    if event.levels:
        facts |= {"Trigger rule": trigger_rule(event.levels), "Alert rule": alert_rule(event.levels)}
    return facts
