"""Building a rig."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from firmware_bridge.tasks import in_daemon_thread
from schemas.endpoint import DEFAULT_URL, URL_VARIABLE, Endpoint
from schemas.errors import InputError
from schemas.topics import NAME_REMEDY, is_name
from streamer.cli.recording_options import ReadOptions, reads_recording
from streamer.cli.terminal import progress, run, warn

LONGEST_SCAN_S = 600

SLOWEST_REPLAY = 0.01


@reads_recording
def calibrate_command(
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="The rig at rest in a dozen poses, 5 s in each.")
    ],
    rig: Annotated[Path, typer.Option(metavar="RIG.toml", help="The rig file, with its positions and axes.")],
    out: Annotated[Path, typer.Option(metavar="NEW.toml", help="The calibrated rig file to write.")],
    rig_id: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="The rig's id, if the MCAP files hold several.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace NEW.toml if it is there.")] = False,
    *,
    reading: ReadOptions,
) -> None:
    """Fit each sensor's zero, gains and alignment against gravity, and write a new rig file."""
    from firmware_bridge.block import Block
    from schemas.rig import Rig
    from schemas.toml_files import Document, validate
    from streamer.recordings import open_recording
    from streamer.setup.calibration import calibrate, summary, warnings, write_calibrated
    from streamer.setup.stills import find_stills

    document = Document(rig)
    original = validate(Rig, document)
    if out.is_dir() or out.resolve() in [path.resolve() for path in recordings]:
        raise InputError(f"{out}: is a folder or the recording; give --out the name of a new rig file")
    if out.exists() and not force:
        raise InputError(f"{out}: already there; give --out another name, or add --force to replace it")
    recording = open_recording(recordings, original, rig_id=rig_id, **reading)
    print(*recording.description, sep="\n", flush=True)

    with progress("Finding the poses") as report:

        def blocks() -> Iterator[Block]:
            for block in recording.blocks():
                yield block
                report(recording.fraction_read)

        stills = find_stills(blocks(), recordings[0].name)
    for warning in recording.warnings:
        warn(warning)
    try:
        calibration = calibrate(original, stills)
    except InputError as error:
        raise InputError(f"{recordings[0]}: {error}") from None

    write_calibrated(document.text, calibration.rig, out)
    print("", *summary(calibration), f"Wrote {out}", sep="\n", flush=True)
    for warning in warnings(calibration):
        warn(warning)


def check_command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A site file or a rig file.")],
    live: Annotated[
        bool, typer.Option("--live", help="Then check a site's rig itself, while you hold, turn and tap it as told.")
    ] = False,
    rig_id: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="Which rig --live checks, if the site has several.")
    ] = None,
) -> None:
    """List the mistakes in a site or rig file, and say what a rig can resolve. Mistakes exit 2."""
    from schemas.toml_files import refusal
    from streamer.setup.check import check_file

    if rig_id is not None and not live:
        raise InputError("--id chooses the rig for --live; add --live, or leave --id out")
    result = check_file(file)
    if live and result.site is None:
        raise InputError(f"{file}: --live needs the site file, which says where the rig is connected")
    if not result.mistakes:
        print(*result.summary, f"{file}: no mistakes", sep="\n", flush=True)
    for warning in dict.fromkeys(result.warnings):
        warn(warning)
    if result.mistakes:
        raise refusal(result.mistakes)
    if live:
        _check_live(file, rig_id)


def _check_live(site_file: Path, rig_id: str | None) -> None:
    from schemas.rig import Rig
    from streamer.roster.site_rigs import find_site_rig
    from streamer.setup.guided import GuidedCheck, guide

    site, entry, _ = find_site_rig(site_file, rig_id)
    rig, endpoint = Rig.load(entry.file), site.broker.endpoints()[0] if entry.source == "mqtt" else None
    check = GuidedCheck(rig)

    async def work() -> None:
        await guide(check, entry, rig, endpoint, _ask, warn)
        outcome, text = check.verdict()
        print(f"\n{text}")
        raise typer.Exit(outcome)

    print(f"\nWaiting for rig {entry.id} on {endpoint or entry.device}. Nobody may wear it for this check.", flush=True)
    run(work())
    raise InputError("the check was stopped before its last step, so there is no verdict")


async def _ask(instruction: str) -> None:
    print(f"{instruction} Then press Enter.", flush=True)
    if not await in_daemon_thread(_read_line):
        raise InputError("--live waits for Enter after each step, and the input has ended; run it in a terminal")


def _read_line() -> bool:
    """False if the input has ended. Unbuffered, since Python aborts if a thread holds sys.stdin's lock at exit."""
    last = b""
    with suppress(OSError):
        while (last := os.read(0, 1)) not in (b"", b"\n"):
            pass
    return last == b"\n"


def devices_command(
    seconds: Annotated[
        float, typer.Option(metavar="S", help="How long to listen for BLE devices; 0 for not at all.")
    ] = 4,
    adapter: Annotated[
        str | None, typer.Option(metavar="NAME", help="On Linux, the Bluetooth adapter to use, such as hci1.")
    ] = None,
) -> None:
    """List the serial ports and BLE devices in reach, as lines to paste into a site file."""
    from firmware_bridge.links.nearby import ble_devices, comment, serial_devices, site_tables

    if not 0 <= seconds <= LONGEST_SCAN_S:
        raise InputError(f"--seconds {seconds:g}: give from 0 to {LONGEST_SCAN_S}")
    if adapter is not None and not re.fullmatch(r"hci[0-9]+", adapter):
        raise InputError(f"--adapter {adapter!r}: name it as Linux does, such as hci1")

    async def list_ble() -> None:
        try:
            tables = "\n".join(site_tables(await ble_devices(seconds, adapter), "ble"))
        except ConnectionError as error:
            tables = comment(f"No BLE device could be looked for. {error}.")
        typer.echo(tables or "# No BLE device was heard. Switch yours on, and disconnect any phone from it.")

    typer.echo("# Paste your devices' tables into the site file, and set the id and the rig file of each.\n")
    typer.echo("\n".join(site_tables(serial_devices(), "serial")) or "# No serial port was found.\n")
    if seconds:
        run(list_ble())


def init_command(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it is not there.")]) -> None:
    """Write a commented site file, with a helmet's and a mouthguard's rig file. Nothing is overwritten."""
    from streamer.setup.starter import write_starter

    paths = write_starter(folder)
    site = f'"{paths[0]}"' if " " in str(paths[0]) else paths[0]
    print(*(f"Wrote {path}" for path in paths), sep="\n")
    print(
        f"\nPut in your rigs and their sensors' positions, then:\n  headstream check {site}\n  headstream serve {site}"
    )


def record_command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site file, which says where the rig is.")],
    out: Annotated[Path, typer.Option(metavar="FILE.mcap", help="The raw recording to write.")],
    rig_id: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="Which rig to record, if the site has several.")
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="Stop this long after the first samples.", show_default="Ctrl-C")
    ] = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="For a rig on MQTT, a broker in place of the site's.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE.mcap if it is there.")] = False,
) -> None:
    """Record one live rig, for `calibrate`, `analyze` or `replay`."""
    from schemas.rig import Rig
    from schemas.site import Site
    from streamer.recordings.record_one_rig import RigRecording
    from streamer.roster.site_rigs import choose_rig

    site = Site.load(site_file)
    entry = choose_rig(site_file, site.rigs, rig_id)
    if seconds is not None and not seconds > 0:
        raise InputError(f"--seconds {seconds:g}: give more than 0, or leave it out and stop with Ctrl-C")
    _check_recording_path(out, force)
    endpoint = None
    if entry.source == "mqtt":
        endpoint = Endpoint.parse(broker) if broker else site.broker.endpoints()[0]
    elif broker:
        raise InputError(f"--broker: the source of rig {entry.id} is {entry.source}, not mqtt; leave the option out")

    def announce() -> None:
        typer.echo(f"Recording {f'for {seconds:g} s' if seconds else 'until Ctrl-C'}.")
        typer.echo("To calibrate, rest the rig in a dozen different poses, 5 s in each.")

    recording = RigRecording(entry, Rig.load(entry.file), out, warn)
    typer.echo(f"Waiting for rig {entry.id} on {endpoint or entry.device}")
    if seconds:
        with progress("Recording") as report:
            run(recording.run(endpoint, seconds, announce, report))
    else:
        run(recording.run(endpoint, math.inf, announce, lambda _: None))
    if not recording.began:
        raise InputError(f"rig {entry.id}: stopped before any samples came, so {out} was not written")

    timeline = recording.timeline
    if timeline.problem:
        warn(timeline.problem)
    if timeline.lost_samples or recording.bad_frames:
        warn(f"lost samples: {timeline.lost_samples:,}; bad frames or lines: {recording.bad_frames:,}")
    length_s = recording.samples / timeline.rate_hz
    typer.echo(f"Wrote {out}: {recording.samples:,} samples, {length_s:.1f} s at {timeline.rate_hz:.0f} Hz")


def _check_recording_path(out: Path, force: bool) -> None:
    if out.suffix != ".mcap" or out.is_dir():
        raise InputError(f"{out}: the recording is an MCAP file; give --out a file name that ends in .mcap")
    if not out.parent.is_dir():
        raise InputError(f"{out.parent}: no such folder; make it, or change --out")
    if out.exists() and not force:
        raise InputError(f"{out}: already there; give --out another name, or add --force to replace it")


@reads_recording
def replay_command(
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="A table, a table for each sensor, or raw MCAP files.")
    ],
    rig: Annotated[Path, typer.Option(metavar="RIG.toml", help="The rig file that the service has for this id.")],
    rig_id: Annotated[str, typer.Option("--id", metavar="ID", help="The rig to send as.")],
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="Send to this broker.", show_default=DEFAULT_URL)
    ] = None,
    serial: Annotated[str | None, typer.Option(metavar="PORT", help="Write to this serial port instead.")] = None,
    baud: Annotated[int, typer.Option(min=1, metavar="N", help="The serial port's baud rate.")] = 921_600,
    speed: Annotated[float, typer.Option(metavar="X", help="Times real time; inf for no pacing.")] = 1.0,
    recorded_id: Annotated[
        str | None, typer.Option(metavar="ID", help="Which rig of the MCAP files to send, if not the one of --id.")
    ] = None,
    *,
    reading: ReadOptions,
) -> None:
    """Send a recording to a running service, as a device would."""
    from firmware_bridge.links.senders import to_broker, to_serial
    from schemas.rig import Rig
    from streamer.recordings.replay import Replay

    if not is_name(rig_id):
        raise InputError(f"--id {rig_id!r}: {NAME_REMEDY}")
    if not speed >= SLOWEST_REPLAY:
        raise InputError(f"--speed {speed:g}: give {SLOWEST_REPLAY} or more; 1 is real time, and inf is no pacing")
    if broker is not None and serial is not None:
        raise InputError("--broker and --serial: frames go one way; give one of the two")
    if serial is None:
        endpoint = Endpoint.parse(broker or os.environ.get(URL_VARIABLE) or DEFAULT_URL)
        sender, destination = to_broker(endpoint, rig_id), f"{endpoint} as rig {rig_id}"
    else:
        sender, destination = to_serial(serial, baud), serial
    replay = Replay(recordings, Rig.load(rig), rig_id, recorded_id, **reading)
    typer.echo("\n".join(replay.description))

    async def work() -> None:
        async with sender as send:
            typer.echo(f"Sending to {destination}")
            with progress("Replaying") as report:
                await replay.play(send, speed, report)

    run(work())
    for warning in replay.warnings:
        warn(warning)
    typer.echo(f"Sent {replay.samples_sent:,} samples in {replay.frames_sent:,} frames")


COMMANDS = {
    "calibrate": calibrate_command,
    "check": check_command,
    "devices": devices_command,
    "init": init_command,
    "record": record_command,
    "replay": replay_command,
}
