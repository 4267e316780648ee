"""`headstream analyze`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from schemas.errors import InputError
from schemas.version import NOTICE
from streamer.cli.recording_options import ReadOptions, reads_recording
from streamer.cli.terminal import progress

_LEVELS = "Levels, named as in a site file"


def _level(text: str, metavar: str = "LEVEL") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=_LEVELS)


@reads_recording
def command(
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="A table, a table for each sensor, or raw MCAP files.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where motion.csv, impacts.json and report.html go.")],
    rig: Annotated[Path | None, typer.Option(metavar="RIG.toml", help="The rig file.")] = None,
    site: Annotated[
        Path | None, typer.Option(metavar="SITE.toml", help="Take the rig, athlete, method and levels from this site.")
    ] = None,
    rig_id: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="The rig's id, if the site or MCAP files hold several.")
    ] = None,
    method: Annotated[str | None, typer.Option(metavar="M", help="fused (the default), sqrt-ao or ao.")] = None,
    initial_omega: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Angular velocity at the first sample, rad/s.")
    ] = None,
    uncertainty: Annotated[
        bool, typer.Option("--uncertainty", help="Add fused's standard deviations to motion.csv.")
    ] = False,
    mcap: Annotated[bool, typer.Option("--mcap", help="Also write foxglove.mcap, which Foxglove plots.")] = False,
    trigger_g: Annotated[float | None, _level("Record an impact above this linear acceleration.")] = None,
    trigger_rad_s2: Annotated[float | None, _level("Record an impact above this angular acceleration.")] = None,
    linear_g: Annotated[float | None, _level("Alert above this linear acceleration.")] = None,
    angular_accel_rad_s2: Annotated[float | None, _level("Alert above this angular acceleration.")] = None,
    rule: Annotated[str | None, _level("Whether an alert needs either level or both.", "either|both")] = None,
    filter_name: Annotated[
        str | None,
        typer.Option(
            "--filter",
            metavar="F",
            help='"CFC 180" (the default), "CFC 60", "CFC 600", "CFC 1000", a corner such as "200 Hz", or "none".',
            rich_help_panel=_LEVELS,
        ),
    ] = None,
    *,
    reading: ReadOptions,
) -> None:
    """Run the live pipeline on a recording, and write its motion, impacts and report."""
    from streamer.analysis.start_up import prepare

    prepare(mcap)

    from streamer.analysis.run import OUTPUTS, analyze
    from streamer.analysis.staging import guarding
    from streamer.analysis.subject import find_subject, parse_angular_velocity
    from streamer.analysis.summary import summary
    from streamer.pipeline import Pipeline
    from streamer.recordings import open_recording

    levels: dict[str, object] = {
        "trigger_g": trigger_g,
        "trigger_rad_s2": trigger_rad_s2,
        "linear_g": linear_g,
        "angular_accel_rad_s2": angular_accel_rad_s2,
        "rule": rule,
        "filter": filter_name,
    }
    with guarding(out, OUTPUTS, inputs=recordings):
        subject = find_subject(rig, site, rig_id, method, levels)
        if uncertainty and subject.method != "fused":
            raise InputError(f"--uncertainty: {subject.method} gives none; leave it out, or use --method fused")
        omega = parse_angular_velocity(initial_omega)
        recording = open_recording(recordings, subject.rig, rig_id=subject.rig_id, **reading)
        print(*recording.description, sep="\n", flush=True)

        name = recording.rig_id or subject.default_id
        pipeline = Pipeline(name, subject.athlete or name, subject.rig, subject.method, subject.levels, omega)
        title = ", ".join(path.absolute().name for path in recordings[:4]) + (", …" if len(recordings) > 4 else "")
        with progress("Analysing") as report:
            outcome = analyze(
                recording,
                subject,
                pipeline,
                out,
                title=title,
                uncertainty=uncertainty,
                mcap_rig=name if mcap else None,
                report=report,
            )

    print("", *summary(outcome), sep="\n", flush=True)
    for warning in outcome.warnings:
        print(f"warning: {warning}", file=sys.stderr, flush=True)
    print(f"Wrote {', '.join(outcome.files)} in {out}", NOTICE, sep="\n")
