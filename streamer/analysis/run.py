"""One recording through the pipeline, into files and a few lines for the terminal."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from firmware_bridge.block import Block
from schemas.errors import InputError
from streamer.analysis.findings import Findings
from streamer.analysis.motion_csv import writing_motion
from streamer.analysis.staging import staging
from streamer.analysis.subject import Subject
from streamer.motion.result import Motion
from streamer.pipeline import Pipeline
from streamer.plausibility.explanations import unlike_a_head
from streamer.plausibility.wiring_monitor import WiringMonitor
from streamer.recordings import Recording
from streamer.report import foxglove
from streamer.report.document import Digest, write_report
from streamer.report.formats import count, moment, place
from streamer.report.tables import ImpactList
from streamer.terminal_lines import in_columns

MOTION, IMPACTS, REPORT, MCAP = OUTPUTS = ("motion.csv", ImpactList.FILE_NAME, "report.html", foxglove.FILE_NAME)

SLOWEST_HZ = 10
"""More slowly than this, a head can turn right round between two samples, and no method can follow it."""

_HEADINGS = ("time", "g", "rad/s²", "rad/s", "location", "alert", "flags")
_NUMERIC_COLUMNS = 4
LISTED_IMPACTS = 20


@dataclass(frozen=True, slots=True)
class Outcome:
    files: tuple[str, ...]
    samples: int
    duration_s: float
    """The time that the samples cover, without the gaps."""

    digest: Digest
    warnings: list[str]


def analyze(
    recording: Recording,
    subject: Subject,
    pipeline: Pipeline,
    out: Path,
    *,
    title: str,
    uncertainty: bool,
    mcap_rig: str | None,
    report: Callable[[float], None],
) -> Outcome:
    """Write `OUTPUTS` in `out`, all or none. `report` is told the fraction done.

    `MCAP` is written only with `mcap_rig`, the rig's id for its topics.
    """
    files = tuple(name for name in OUTPUTS if mcap_rig or name != MCAP)
    rig = subject.rig
    period_s = 1 / rig.sample_rate_hz
    monitor = WiringMonitor(rig, recording.sensor_labels)
    implausible: str | None = None
    faulty: set[int] = set()
    try:
        with (
            staging(out, files) as scratch,
            (scratch / "spool").open("w+b") as spool,
            foxglove.writing(scratch / MCAP) if mcap_rig else nullcontext() as plots,
        ):
            findings = Findings(spool, subject.wearer_keys)
            with writing_motion(scratch / MOTION, uncertainty) as table:
                if plots and mcap_rig:
                    table.on_rows = partial(plots.add_motion, mcap_rig)

                def take_motion(block: Block, motion: Motion) -> None:
                    table.add(block, motion)
                    monitor.feed(block)

                pipeline.on_motion = take_motion
                for block in recording.blocks():
                    _require_rate(period_s := block.period_s)
                    findings.add(pipeline.feed(block), period_s)
                    while monitor.busy:
                        monitor.think()
                    implausible = monitor.problem or implausible
                    faulty.update(pipeline.faulty_sensors)
                    report(recording.fraction_read)
                findings.add(pipeline.flush(), period_s)
            monitor.conclude()
            # A fault that has passed has still spoilt its part of the results.
            warnings = [each for each in (monitor.problem or implausible, unlike_a_head(rig)) if each]
            warnings += [f"sensor {sensor + 1} was not working; check its wiring" for sensor in sorted(faulty)]
            if pipeline.glitches:
                warnings.append(f"single bad readings were replaced in {pipeline.glitches:,} of the samples")
            warnings += recording.warnings
            records = findings.finish(scratch / IMPACTS)
            records = plots.adding(records) if plots else records
            digest = write_report(scratch / REPORT, records, title=title, caveats=warnings)
        if not mcap_rig:
            (out / MCAP).unlink(missing_ok=True)  # an earlier run's would pass for this one's
    except OSError as error:
        if error.filename is not None:
            raise
        cause = error.strerror or error
        raise InputError(f"{out}: cannot write the results ({cause}); free some space, or change --out") from error
    return Outcome(files, table.rows, table.duration_s, digest, warnings)


def _require_rate(period_s: float) -> None:
    if period_s * SLOWEST_HZ > 1.01:
        raise InputError(
            f"the recording is sampled at {1 / period_s:.3g} Hz. Motion needs at least {SLOWEST_HZ} Hz, and impacts "
            "1000 Hz; record faster or, if this rate is wrong, correct it with --time-unit or --rate"
        )


def summary(outcome: Outcome) -> Iterator[str]:
    """The totals, and a short table of impacts."""
    total, foremost = outcome.digest.total, outcome.digest.plotted()[:LISTED_IMPACTS]
    yield (
        f"{count(outcome.samples, 'sample')} ({outcome.duration_s:,.1f} s): "
        f"{count(total.impacts, 'impact')}, {count(total.alerts, 'alert')}"
    )
    rows = [
        (
            moment(impact.time),
            f"{impact.peak_linear_g:.1f}",
            f"{impact.peak_angular_accel_rad_s2:.0f}",
            f"{impact.peak_angular_velocity_rad_s:.1f}",
            place(impact.location),
            "ALERT" if impact.alert else "",
            ", ".join(impact.flags),
        )
        for impact in (each.impact for each in sorted(foremost, key=lambda each: each.time) if each.impact)
    ]
    if rows:
        yield from (f"  {line}" for line in in_columns([_HEADINGS, *rows], _NUMERIC_COLUMNS))
    if total.impacts > len(rows):
        yield f"  Only the {len(rows)} most severe are listed here."
