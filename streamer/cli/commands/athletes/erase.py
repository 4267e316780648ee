"""`headstream erase`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from schemas.errors import InputError

if TYPE_CHECKING:
    from schemas.roster import Athlete
    from schemas.site import Site

OUT_OF_REACH = (
    "Backups, exports, printed reports, and recordings made with `headstream record`.",
    "What phones, subscribers and the devices themselves have kept, and the stores of workers on other machines.",
    "Deleted blocks of the disk itself, its snapshots, and logs that you have kept.",
)


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site to erase them from.")],
    athlete: Annotated[str, typer.Option("--athlete", metavar="ATHLETE", help="An id or a name from the roster.")],
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
) -> None:
    """Erase everything about one person, for good. The service may be running."""
    from schemas.site import Site
    from streamer.cli.terminal import progress
    from streamer.report.formats import count, who
    from streamer.roster.changes import edit_roster
    from streamer.roster.names import find_athlete
    from streamer.upkeep.erasure import erase_athlete, files_that_name

    site = Site.load(site_file)
    with edit_roster(site) as editor:
        person = find_athlete(editor.roster, athlete)
    if not yes:
        question = f"Erase {who(person)} (id {person.id}), with all impacts, assessments and raw frames, for good?"
        try:
            typer.confirm(question, abort=True)
        except typer.Abort:
            raise InputError("nothing was erased; answer y, or pass --yes") from None

    with progress("Erasing") as advance:
        erased = erase_athlete(site, person, advance)
    failures = erased.failures + _clear_broker(site, person)
    counts = count(erased.impacts, "impact"), count(erased.assessments, "assessment"), count(erased.frames, "raw frame")
    print(f"Erased {who(person)}, with {counts[0]}, {counts[1]} and {counts[2]}.\nThis command cannot reach:")
    if site.broker.url:
        broker = "The broker's own files, and the messages that it keeps for subscribers who are away."
    else:
        broker = "Old messages in the memory of a broker that is running. They are dropped when the service stops."
    named = [f"{path}, which holds the name. Edit or delete it." for path in files_that_name(person, site, site_file)]
    for line in (*named, broker, *OUT_OF_REACH):
        print(f"- {line}")
    if failures:
        raise InputError("\n  ".join(["not everything could be erased", *failures]))


def _clear_broker(site: "Site", person: "Athlete") -> list[str]:
    from streamer.cli.terminal import run
    from streamer.service.processes.broker_store import discard_store
    from streamer.store.reading import read_store
    from streamer.upkeep.erasure import clear_retained

    # The site may have used the embedded broker before.
    discard_store(site.data_dir)
    if not site.broker.url:
        return []
    with read_store(site.data_dir) as store:
        roster, latest = store.roster, store.latest_assessments()
    cause: object = None
    try:
        for endpoint in site.broker.endpoints():
            try:
                run(clear_retained(endpoint, person, roster, latest))
                return []
            except (InputError, ConnectionError) as error:
                cause = error
    except InputError as error:
        cause = error
    return [f"The broker may still retain the name, until the service has next run on it ({cause})."]
