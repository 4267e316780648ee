"""`headstream check`."""

import asyncio
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from schemas.errors import InputError


def command(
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
    review = check_file(file)
    if live and review.site is None:
        raise InputError(f"{file}: --live needs the site file, which says where the rig is connected")
    if not review.mistakes:
        print(*review.summary, f"{file}: no mistakes", sep="\n", flush=True)
    for warning in dict.fromkeys(review.warnings):
        _warn(warning)
    if review.mistakes:
        raise refusal(review.mistakes)
    if live:
        _check_live(file, rig_id)


def _check_live(site_file: Path, rig_id: str | None) -> None:
    from schemas.rig import Rig
    from streamer.analysis.subject import find_site_rig
    from streamer.cli.terminal import run
    from streamer.setup.guided import GuidedCheck, guide

    site, entry, _ = find_site_rig(site_file, rig_id)
    rig, endpoint = Rig.load(entry.file), site.broker.endpoints()[0] if entry.source == "mqtt" else None
    check = GuidedCheck(rig)

    async def work() -> None:
        await guide(check, entry, rig, endpoint, _ask, _warn)
        outcome, text = check.verdict()
        print(f"\n{text}")
        raise typer.Exit(outcome)

    print(f"\nWaiting for rig {entry.id} on {endpoint or entry.device}. Nobody may wear it for this check.", flush=True)
    run(work())
    raise InputError("the check was stopped before its last step, so there is no verdict")


async def _ask(instruction: str) -> None:
    print(f"{instruction} Then press Enter.", flush=True)
    loop = asyncio.get_running_loop()
    answers: asyncio.Queue[bytes] = asyncio.Queue(1)

    def read_line() -> None:
        # Unbuffered, since Python aborts if a thread holds the lock of sys.stdin at exit.
        last = b""
        with suppress(OSError):
            while (last := os.read(0, 1)) not in (b"", b"\n"):
                pass
        with suppress(RuntimeError):  # the loop has closed meanwhile
            loop.call_soon_threadsafe(answers.put_nowait, last)

    # An executor's thread would keep the command from ending at Ctrl-C.
    threading.Thread(target=read_line, daemon=True).start()
    if not await answers.get():
        raise InputError("--live waits for Enter after each step, and the input has ended; run it in a terminal")


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr, flush=True)
