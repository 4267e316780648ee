"""Working with recordings."""

from enum import StrEnum
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any

import typer

from schemas.errors import InputError
from schemas.version import NOTICE
from streamer.cli.recording_options import ReadOptions, reads_recording
from streamer.cli.terminal import progress, warn

_LEVELS = "Levels, named as in a site file"

LONGEST_SIMULATION_S = 6 * 3600


def _level_option(text: str, metavar: str = "LEVEL") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=_LEVELS)


@reads_recording
def analyze_command(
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
    trigger_g: Annotated[float | None, _level_option("Record an impact above this linear acceleration.")] = None,
    trigger_rad_s2: Annotated[float | None, _level_option("Record an impact above this angular acceleration.")] = None,
    linear_g: Annotated[float | None, _level_option("Alert above this linear acceleration.")] = None,
    angular_accel_rad_s2: Annotated[float | None, _level_option("Alert above this angular acceleration.")] = None,
    rule: Annotated[str | None, _level_option("Whether an alert needs either level or both.", "either|both")] = None,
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
    from streamer.analysis.run import OUTPUTS, analyze, summary
    from streamer.analysis.staging import guarding
    from streamer.analysis.subject import find_subject, parse_angular_velocity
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
        warn(warning)
    print(f"Wrote {', '.join(outcome.files)} in {out}", NOTICE, sep="\n")


def _reference_option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Reading the reference")


@reads_recording
def compare_command(
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="The rig's recording, in any form that analyze reads.")
    ],
    rig: Annotated[Path, typer.Option(metavar="RIG.toml", help="The rig file.")],
    reference: Annotated[
        Path, typer.Option(metavar="FILE", help="A table of linear acceleration, and angular rate or acceleration.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where comparison.json and report.html go.")],
    rig_id: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="The rig's id, if the MCAP files hold several.")
    ] = None,
    method: Annotated[str | None, typer.Option(metavar="M", help="fused (the default), sqrt-ao or ao.")] = None,
    filter_name: Annotated[
        str | None, typer.Option("--filter", metavar="F", help='For both, as in analyze. "CFC 180" by default.')
    ] = None,
    trigger_g: Annotated[
        float | None, typer.Option(metavar="LEVEL", help="Compare impacts above this linear acceleration.")
    ] = None,
    trigger_rad_s2: Annotated[
        float | None, typer.Option(metavar="LEVEL", help="Compare impacts above this angular acceleration.")
    ] = None,
    reference_columns: Annotated[
        str | None, _reference_option("NAMES", "Names in place of the header's, such as time_s,x_g,…,x_deg/s,… or -.")
    ] = None,
    reference_rate: Annotated[float | None, _reference_option("HZ", "Its sample rate, in place of its times.")] = None,
    reference_decimal: Annotated[str | None, _reference_option("MARK", "The decimal mark: point or comma.")] = None,
    reference_sheet: Annotated[str | None, _reference_option("NAME", "Which sheet of a workbook to read.")] = None,
    *,
    reading: ReadOptions,
) -> None:
    """Show how well a rig agrees with a reference sensor that felt the same impacts."""
    from streamer.analysis.staging import guarding
    from streamer.analysis.subject import find_subject
    from streamer.comparison.reference import read_reference
    from streamer.comparison.report import summary
    from streamer.comparison.run import OUTPUTS, compare
    from streamer.recordings import open_recording

    levels: dict[str, object] = {"trigger_g": trigger_g, "trigger_rad_s2": trigger_rad_s2, "filter": filter_name}
    with guarding(out, OUTPUTS, inputs=[*recordings, reference]):
        subject = find_subject(rig, None, rig_id, method, levels)
        recording = open_recording(recordings, subject.rig, rig_id=subject.rig_id, **reading)
        standard = read_reference(
            reference, columns=reference_columns, rate=reference_rate, decimal=reference_decimal, sheet=reference_sheet
        )
        print(*recording.description, *standard.description, sep="\n", flush=True)
        with progress("Comparing") as report:
            comparison = compare(recording, recordings[0].absolute().name, standard, subject, out, report)

    print("", *summary(comparison), sep="\n", flush=True)
    for warning in comparison.warnings:
        warn(warning)
    print(f"Wrote {', '.join(OUTPUTS)} in {out}")


class Kind(StrEnum):
    HELMET = "helmet"
    MOUTHGUARD = "mouthguard"


def simulate_command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where recording.csv, truth.csv and rig.toml go.")],
    kind: Annotated[Kind, typer.Option(help="Which rig to simulate.")] = Kind.HELMET,
    seconds: Annotated[float | None, typer.Option(metavar="S", help="Length of the match.", show_default="30")] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Picks the motion and the sensors' errors.")] = 1,
    uncalibrated: Annotated[
        bool, typer.Option("--uncalibrated", help="Give the sensors errors of 1 g, 10% and 3° that rig.toml omits.")
    ] = False,
    poses: Annotated[
        bool, typer.Option("--poses", help="No match: the uncalibrated rig rests in a dozen poses, for `calibrate`.")
    ] = False,
    realistic: Annotated[
        bool, typer.Option("--realistic", help="The sensors warm up, are read one after another, and glitch.")
    ] = False,
    mixed: Annotated[bool, typer.Option("--mixed", help="Put a quiet ±16 g sensor beside each ±200 g one.")] = False,
) -> None:
    """Write a simulated recording, with its true motion and its rig file."""
    from streamer.report.formats import count
    from streamer.setup.rig_file import write_rig
    from streamer.simulation import poses as bench
    from streamer.simulation import presets
    from streamer.simulation.match import Hit, Match, random_hits
    from streamer.simulation.recording import write_recording
    from streamer.simulation.sensors import IDEAL, REALISTIC, Sensors

    if poses and seconds is not None:
        raise InputError("--seconds: the poses take 5 s each; leave out --seconds or --poses")
    if seconds is not None and not 0.1 <= seconds <= LONGEST_SIMULATION_S:
        raise InputError(f"--seconds: {seconds:g} is out of range; give 0.1 to {LONGEST_SIMULATION_S}")
    _prepare_simulation_folder(out)

    rig = presets.helmet() if kind is Kind.HELMET else presets.mouthguard()
    if mixed:
        rig = presets.with_quiet_partners(rig)
    specimen = bench.uncalibrated(rig, seed) if uncalibrated or poses else rig
    if poses:
        resting = bench.Poses(rig.sample_rate_hz, bench.spread_poses(seed))
        advance, length_s, content = resting.advance, resting.seconds, "resting in 12 poses"
    else:
        length_s = seconds or 30.0
        # The first hit is always worth an alert, so that a short recording tries the whole path.
        first = Hit(2.5, 90, 28, 0.011, direction=(-1, 0.6, 0.1), axis=(0.4, 0.6, 0.7))
        planned = [first], random_hits(seed, first_s=7)
        hits = [hit for some in planned for hit in takewhile(lambda hit: hit.time_s + 0.2 < length_s, some)]
        advance = Match(rig.sample_rate_hz, seed, hits).advance
        content = f"with {count(len(hits), 'impact')}"

    samples = round(length_s * rig.sample_rate_hz)
    sensors = Sensors(specimen, seed, faults=REALISTIC if realistic else IDEAL)
    with progress("Simulating") as report:
        write_recording(advance, sensors, samples, out / "recording.csv", out / "truth.csv", report)
    write_rig(rig, out / "rig.toml")
    print(f"Simulated {length_s:g} s of a {kind} at {rig.sample_rate_hz:g} Hz, {content}.")
    print(f"Wrote recording.csv, truth.csv and rig.toml in {out}")
    if specimen is rig:
        (out / "true.rig.toml").unlink(missing_ok=True)
    else:
        write_rig(specimen, out / "true.rig.toml")
        print("The sensors are uncalibrated. true.rig.toml holds the calibration that would be exact.")


def _prepare_simulation_folder(out: Path) -> None:
    """An earlier simulation, known by its truth.csv, may be replaced. A real recording or rig file may not."""
    out.mkdir(parents=True, exist_ok=True)
    for path in (out / name for name in ("recording.csv", "rig.toml", "true.rig.toml")):
        if path.exists() and not (out / "truth.csv").exists():
            raise InputError(f"{path}: already there, and not from a simulation; give --out another folder")


def validate_command(
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Use the authors' Acc1..4.txt and Acc5_lab_frame.csv from this folder."),
    ] = None,
    realisations: Annotated[int, typer.Option(min=2, max=100_000, help="Noise realisations for each cell.")] = 200,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the noise.")] = 1,
) -> None:
    """Recompute the paper's three tables for sqrt-ao and ao. With --data, exit 1 if they differ from the paper's."""
    from streamer.validation import experiment
    from streamer.validation.authors_files import authors_trial

    trial = authors_trial(data) if data else experiment.simulated_trial()
    with progress("Validating") as report:
        results = experiment.run(trial, list(experiment.PUBLISHED), realisations, seed, report)

    print("Relative error x 1000 in the acceleration of the ellipsoid's fifth particle, over 1 s.")
    print(f"Sensor errors: bias mu (m/s2) and noise sigma. Mean +- standard deviation of {realisations} realisations.")
    print("\n".join(experiment.lines(results, beside_paper=data is not None)), end="\n\n")
    if data is None:
        print("This is Headstream's own simulated ellipsoid, so the figures are not the paper's.")
        print("To reproduce the paper's, give the authors' files with --data.")
        return
    rule = f"{experiment.BIAS_TOLERANCE:.1%} (bias only) or one of its standard deviations (with noise)"
    if any(experiment.agrees(errors, scores) is False for errors, scores in results.items()):
        print(f"The rows marked DIFFERS are not within the paper's figures by {rule}.")
        raise typer.Exit(1)
    print(f"Every row with errors matches the paper to {rule}.")


COMMANDS = {
    "analyze": analyze_command,
    "compare": compare_command,
    "simulate": simulate_command,
    "validate": validate_command,
}
