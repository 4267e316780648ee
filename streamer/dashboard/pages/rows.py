"""The rows, buttons and badges that lists are made of, and the words that several pages share."""

from collections.abc import Iterable
from typing import Any, Literal
from urllib.parse import quote

from schemas.roster import Assessment, Session
from streamer.dashboard.state.impact_log import nobody
from streamer.dashboard.state.squad import OFF_THE_PITCH, Coverage, Wearer
from streamer.report import formats
from streamer.report.reported_impact import ReportedImpact

View = dict[str, Any]
Tone = Literal["", "good", "quiet", "warned", "grave", "urgent", "alerted", "off", "false"]

_COVERAGE_WORDS: dict[Coverage, str] = {
    "streaming": "Streaming",
    "silent": "Silent",
    "unknown": "Not monitored",
    "no_device": "No device",
}


def wearer_path(key: str) -> str:
    rig = key.removeprefix(nobody(""))
    return f"/athletes/{quote(key, safe='')}" if rig == key else f"/device/{rig}"


def impact_path(impact_id: str) -> str:
    return f"/impact/{quote(impact_id, safe='')}"


def session_path(session: Session) -> str:
    return f"/session/{session.id}"


def ago(seconds: float) -> str:
    for unit_s, from_s, unit in ((86400, 2 * 86400, "days"), (3600, 2 * 3600, "h"), (60, 60, "min")):
        if seconds >= from_s:
            return f"{seconds // unit_s:.0f}\u00a0{unit} ago"
    return f"{max(seconds, 0):.0f}\u00a0s ago"


def when(time_s: float) -> str:
    date = formats.as_date(time_s)
    return f"{date:%a %d %b, %H:%M:%S}" if date else formats.moment(time_s)


def period(start: float, end: float | None) -> str:
    """A start of zero stands for as far back as the records go."""
    if end is None:
        return f"Since {when(start)}" if start else "From the start"
    if not start:
        return f"Until {when(end)}"
    same_day = formats.midnight(start) == formats.midnight(end)
    return f"{when(start)} to {when(end).rpartition(' ')[2] if same_day else when(end)}"


def act(label: str, action: str, *arguments: str, primary: bool = False) -> View:
    """A button for one of `forms.controls.ACTIONS`. It is left off a viewer's screen."""
    return {"label": label, "act": [action, *arguments], "primary": primary}


def link(label: str, href: str, opens: Literal["", "download", "tab"] = "", *, primary: bool = False) -> View:
    return {"label": label, "href": href, "opens": opens, "primary": primary}


def badge(text: str, tone: Tone) -> View:
    return {"text": text, "tone": tone}


def row(
    row_id: str,
    title: str = "",
    *lines: str,
    path: str | None = None,
    tone: Tone = "",
    badges: Iterable[View] = (),
    buttons: Iterable[View] = (),
) -> View:
    parts = {"lines": list(filter(None, lines)), "badges": list(badges), "buttons": list(buttons)}
    return {"id": row_id, "title": title, "path": path, "tone": tone, **parts}


def state_badge(assessment: Assessment) -> View:
    words = formats.STATES[assessment.state]
    if assessment.state in OFF_THE_PITCH:
        return badge(f"■ {words}", "off")
    return badge(words, "quiet" if assessment.state == "returned" else "warned")


def device_badges(wearer: Wearer) -> list[View]:
    """Whether the device is heard, and what it says is amiss. Silence is loud only where data is expected."""
    words = _COVERAGE_WORDS[wearer.coverage]
    if wearer.coverage == "streaming":
        cover = badge(f"✓ {words}", "good")
    elif wearer.coverage == "unknown":
        cover = badge(f"? {words}", "grave")
    else:
        cover = badge(f"✕ {words}", "grave") if wearer.expected else badge(words, "quiet")
    badges = [cover | {"tone": f"link {cover['tone']}"}]
    if wearer.status and wearer.status.worn is False:
        badges.append(badge("Not worn", "warned" if wearer.expected else "quiet"))
    if wearer.low_battery:
        badges.append(badge("! Low battery", "warned"))
    return badges


def device_facts(wearer: Wearer) -> str:
    """The device's id, and as much as it tells of its battery, its temperature and being worn."""
    if wearer.rig is None:
        return ""
    facts = [f"Device {wearer.rig.id}"]
    if status := wearer.status:
        if status.battery_percent is not None:
            facts.append(f"battery {status.battery_percent}%")
        if status.temperature_c is not None:
            facts.append(f"{status.temperature_c:.0f}\u00a0°C")
        if status.worn is not None:
            facts.append("worn" if status.worn else "not worn")
    return ", ".join(facts)


def swap_button(wearer: Wearer) -> View:
    return act("Swap device" if wearer.rig else "Give a device", "swap_device", wearer.key)


def verdict_badges(impact: ReportedImpact) -> list[View]:
    if not (impact.review and impact.review.verdict):
        return []
    return [badge("✕ False", "quiet") if impact.is_false else badge("✓ Confirmed", "good")]


def review_buttons(impact: ReportedImpact) -> list[View]:
    if impact.review and impact.review.verdict:
        return [act("Undo review", "review", impact.id, "")]
    return [act("Confirm", "review", impact.id, "confirmed"), act("False", "review", impact.id, "false")]


def impact_row(impact: ReportedImpact, *facts: str, name: str = "", buttons: Iterable[View] = ()) -> View:
    place = formats.place(impact.impact.location) if impact.impact else ""
    caution = formats.caution(impact)
    return row(
        impact.id,
        f"{name}: {formats.peaks(impact)}" if name else formats.peaks(impact),
        " · ".join(filter(None, (when(impact.time), place, *facts))),
        formats.outcome(impact),
        caution and f"! {caution}",
        path=impact_path(impact.id),
        tone="false" if impact.is_false else "",
        badges=[*([badge("▲ Alert", "alerted")] if impact.alerted else []), *verdict_badges(impact)],
        buttons=buttons,
    )
