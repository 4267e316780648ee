"""`headstream calibrate`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from schemas.errors import InputError
from streamer.cli.recording_options import ReadOptions, reads_recording
from streamer.cli.terminal import progress


@reads_recording
def command(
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
    from streamer.setup.calibration import output
    from streamer.setup.calibration.solve import calibrate
    from streamer.setup.calibration.stills import find_stills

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
        print(f"warning: {warning}", file=sys.stderr)
    try:
        calibration = calibrate(original, stills)
    except InputError as error:
        raise InputError(f"{recordings[0]}: {error}") from None

    output.write_calibrated(document.text, calibration.rig, out)
    print("", *output.summary(calibration), f"Wrote {out}", sep="\n", flush=True)
    for warning in output.warnings(calibration):
        print(f"warning: {warning}", file=sys.stderr)
