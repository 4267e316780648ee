"""The report: one printable HTML file that needs nothing beside it, of any number of impacts in bounded memory."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from schemas.files import replacing
from schemas.messages import Impact
from schemas.roster import Session
from schemas.version import NOTICE, __version__
from streamer.report import formats, plots
from streamer.report.background import NO_BACKGROUND, Background
from streamer.report.reported_impact import Exposure, Foremost, ReportedImpact, without_waveform

MAX_LISTED = 2000
MAX_PLOTTED = 30
MAX_VARIANTS = 12
_OTHER_VARIANTS = "and others"


@dataclass(slots=True)
class AthleteRow:
    name: str
    rigs: set[str] = field(default_factory=set)
    exposure: Exposure = field(default_factory=Exposure)


class Digest:
    """Totals over every event added, and the foremost events themselves."""

    def __init__(self, background: Background = NO_BACKGROUND) -> None:
        self.background = background
        self.total = Exposure()
        self.athletes: dict[str, AthleteRow] = {}
        """By the athlete's id or, where there is no roster, by rig and name."""
        self.sessions: dict[Session | None, Exposure] = {}
        self.recorded = 0
        """False impacts too."""
        self.unacknowledged = 0
        self.first_s = math.inf
        self.last_s = -math.inf
        self._methods: dict[str, dict[str, set[str]]] = {}
        self._slowest_hz, self._fastest_hz = math.inf, 0.0
        self.in_question: ReportedImpact | None = None
        """What a doctor is shown: the impact last assessed or a later alert, and failing both the hardest."""
        self._assessed = next((each.impact_id for each in reversed(background.assessments) if each.impact_id), None)
        self._listed = Foremost(MAX_LISTED)
        self._plotted = Foremost(MAX_PLOTTED)

    def add(self, event: ReportedImpact) -> None:
        if self.background.athlete and not event.is_false:
            self.in_question = max(self.in_question or event, event, key=self._concern)
        if event.impact:
            self._plotted.add(event)
            event = replace(event, impact=without_waveform(event.impact))
        self._listed.add(event)
        self.total.add(event)
        self.recorded += 1
        wearer = self.athletes.setdefault(
            event.athlete_id or f"{event.rig}/{event.athlete}", AthleteRow(formats.who(event))
        )
        wearer.rigs.add(event.rig)
        wearer.exposure.add(event)
        self.sessions.setdefault(event.session, Exposure()).add(event)
        self.unacknowledged += event.alerted and event.ack is None
        self.first_s, self.last_s = min(self.first_s, event.time), max(self.last_s, event.time)
        for name, value in formats.method(event).items():
            values = self._methods.setdefault(name, {})
            fits = value in values or len(values) < MAX_VARIANTS
            values.setdefault(value if fits else _OTHER_VARIANTS, set()).add(event.rig)
        if processing := event.impact and event.impact.processing:
            self._slowest_hz = min(self._slowest_hz, processing.sample_rate_hz)
            self._fastest_hz = max(self._fastest_hz, processing.sample_rate_hz)

    def methods(self) -> dict[str, dict[str, set[str]]]:
        """For each fact of the method, its values and the rigs that had each."""
        if _OTHER_VARIANTS not in self._methods.get(formats.SAMPLE_RATE, ()):
            return self._methods
        # Rates are measured, so each rig of a squad may have its own.
        return self._methods | {formats.SAMPLE_RATE: {f"{self._slowest_hz:,.0f} to {self._fastest_hz:,.0f} Hz": set()}}

    def listed(self) -> list[ReportedImpact]:
        """Oldest first."""
        return self._listed.by_time()

    def plotted(self) -> list[ReportedImpact]:
        """Foremost first."""
        plotted = self._plotted.ranked()
        wanted = self.in_question
        return [wanted, *plotted] if wanted and wanted.impact and wanted not in plotted else plotted

    def _concern(self, event: ReportedImpact) -> tuple[bool, float]:
        noted = event.alerted or event.id == self._assessed
        return noted, event.time if noted else event.severity


def write_report(path: Path, impacts: Iterable[ReportedImpact], *, title: str, caveats: Sequence[str] = ()) -> Digest:
    """Write the report of `impacts`, which are read once and need not fit in memory.

    Unix times are shown as local dates, and smaller ones as a recording's own seconds. `caveats` stand out at the top.
    """
    digest = Digest()
    for impact in impacts:
        digest.add(impact)
    with replacing(path) as file:
        file.write(render(digest, digest.plotted(), title=title, caveats=caveats))
    return digest


def render(
    digest: Digest,
    plotted: Iterable[ReportedImpact],
    *,
    title: str,
    caveats: Sequence[str] = (),
    hand_over: bool = False,
) -> str:
    """The report's text: one page, and the detail folded below it, with the waveforms of those `plotted` that have one.

    The page is about the athlete of the digest's background, if it has one, and otherwise about everybody.
    """
    background, listed = digest.background, digest.listed()
    details = [
        (each, [*plots.waveform_plots(each, each.impact.waveform), plots.strike_plot(each.impact)])
        for each in plotted
        if isinstance(each.impact, Impact)
    ]
    counted = [each for each in listed if not each.is_false]
    uncovered = background.uncovered()
    uncovered_s: defaultdict[str, float] = defaultdict(float)
    for span in uncovered:
        uncovered_s[span.athlete_id or span.rig] += span.end - span.start
    last = formats.as_date(digest.last_s)
    page = "hand_over" if hand_over else "athlete" if background.athlete else "squad"
    return plots.TEMPLATES.get_template(f"{page}.html").render(
        formats=formats,
        title=title,
        caveats=caveats,
        notice=NOTICE,
        version=__version__,
        written=f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
        zone=last and f"UTC{last:%z}",
        digest=digest,
        background=background,
        athletes=_athletes(digest, uncovered_s),
        states={entry.athlete_id: entry for entry in background.assessments},
        uncovered=uncovered,
        uncovered_s=uncovered_s,
        overview=[plots.timeline_plot(counted), plots.peaks_plot(counted)] if counted else [],
        listed=listed,
        details=details,
        anchors={each.id: number for number, (each, _) in enumerate(details, 1)},
    )


def _athletes(digest: Digest, uncovered_s: Mapping[str, float]) -> list[tuple[str, AthleteRow]]:
    """Everybody who was struck, assessed, in the line-up or not monitored. Those who most need attention come first."""
    background = digest.background
    assessed = {entry.athlete_id for entry in background.assessments}
    line_up = background.session.line_up if background.session else ()
    others = {key: AthleteRow(background.name(key)) for key in (*line_up, *sorted(assessed), *uncovered_s)}

    def concern(item: tuple[str, AthleteRow]) -> tuple[float, ...]:
        key, wearer = item
        return wearer.exposure.alerts, key in assessed, wearer.exposure.summed_g, uncovered_s.get(key, 0)

    return sorted((others | digest.athletes).items(), key=concern, reverse=True)
